"""A model's x, z and y as tensors, and the plain record by which later rows are read alike."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import headers, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.checks.tensors import as_tensor
from torchcfd.checks.variables import Variable
from torchcfd.models.doses import DoseEncoding
from torchcfd.models.inspection import array_variables, inspect_predictions, inspect_roles, inspect_rounding
from torchcfd.support.devices import widest
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import listing
from torchcfd.tables import new_rows
from torchcfd.tables.columns import truth_of
from torchcfd.tables.covariates import TableRows, as_variables, covariate_columns
from torchcfd.tables.groups import Groups
from torchcfd.tables.structure import read_dose
from torchcfd.tables.table import Table, name_list

_FAR = 100  # standard deviations from zero, beyond which single precision starts to blur a column


class Reading(NamedTuple):
    """Numbers, text and tuples alone, so that a ``state_dict`` loads with ``weights_only=True``."""

    coding: dict[str, Any] | None  # of a table
    row_shape: tuple[int, ...]
    labels: tuple[Any, ...]  # of z, the reference first
    offset: float  # of y
    unit: float
    dose: tuple[Any, ...] | None = None  # the fields of a `DoseEncoding`
    origin: tuple[float, ...] | None = (
        None  # is taken from an array's rows, if some column lies far from zero
    )

    @property
    def has_far_outcome(self) -> bool:
        return abs(self.offset) > _FAR * self.unit

    @property
    def dosing(self) -> DoseEncoding | None:
        return None if self.dose is None else DoseEncoding(*self.dose)


def is_table(x: Any) -> bool:
    return isinstance(x, Mapping) or headers(x) is not None


def _column(values: Any, name: str, rows: int) -> TableRows:
    if getattr(values, "shape", ()) == (rows, 1):
        values = values.reshape(rows) if isinstance(values, Tensor) else np.asarray(values)[:, 0]
    if (shape := tuple(getattr(values, "shape", None) or np.shape(values))) != (rows,):
        raise ValueError(f"{name} has shape {shape}, but needs one value for each of the {rows:,} rows of x.")
    return TableRows.read(Table({name: values}), None, "")


def _points(x: Any, flat: bool) -> Tensor:
    points = as_tensor(x, "x", exact=True)
    findings = Findings()
    if points.ndim < 2 or not points.numel() or (flat and points.ndim > 2):
        remedy = " Images and sequences need an encoder=." if points.ndim > 2 else ""
        raise ValueError(f"x must have shape (rows, columns), but has {tuple(points.shape)}.{remedy}")
    findings.finite(points, "x")
    findings.report()
    return points


def _groups(z: TableRows, reference: Any) -> tuple[Tensor, tuple[Any, ...]]:
    groups = Groups.read(z, "z", "treatment", False)
    first = 0 if reference is None else groups.code(reference, "reference")
    if reference is None and len(groups) == 2:
        if (treated := groups.roles("ate", None).treated) is None:
            raise ValueError(f"z has the labels {groups.listed}. Name the untreated one with reference=.")
        first = 1 - treated
    order = [first, *(code for code in range(len(groups)) if code != first)]
    return torch.from_numpy(np.argsort(order)[groups.codes]), tuple(groups.labels[code] for code in order)


def numbers(values: Any, name: str, role: str, rows: int) -> np.ndarray:
    return _column(values, name, rows).table.column(name, role).complete_numbers()


def row_values(values: Any, name: str, rows: int) -> Tensor:
    """Of a batch, in the most precise dtype of their device. A tensor is not read, and stays where it is."""
    if not isinstance(values, Tensor):
        return torch.tensor(numbers(values, name, name, rows), device="cpu")
    if values.shape not in ((rows,), (rows, 1)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}, but x has {rows:,} rows.")
    return as_tensor(values, name).flatten().to(widest(values.device))


def sampling_weights(values: Any, rows: int) -> TableRows:
    """Which rows have a positive weight, and those weights."""
    table = _column(np.ones(rows) if values is None else values, "sample_weight", rows).table
    return TableRows.read(table, None if values is None else "sample_weight", "sample_weight")


def relative(sampling: TableRows) -> Tensor | None:
    """With a mean of one, or None if they are all equal."""
    weights = sampling.weights
    return None if weights is None or not np.ptp(weights) else torch.from_numpy(weights / weights.mean())


class Given(NamedTuple):
    """The arguments of `fit`."""

    x: Any
    z: Any
    y: Any
    sample_weight: Any
    reference: Any
    categorical: Any
    missing: str


class FitInputs(NamedTuple):
    """The rows of positive sampling weight."""

    reading: Reading
    points: Tensor
    treatment: Tensor  # each row's code, or its `DoseEncoding`
    y: Tensor  # float64
    weight: Tensor | None  # float64, with a mean of one
    is_binary: bool
    doubts: tuple[str, ...]  # about the values, which hold for any effect that is estimated from them
    all_doubts: tuple[str, ...]  # those, and the doubts about the model's own predictions


def read(given: Given, flat: bool, continuous: bool) -> FitInputs:
    """Unless `flat`, an encoder reads an array's rows, and its columns need not mean anything."""
    x, z, y, sample_weight = paired(x=given.x, z=given.z, y=given.y, sample_weight=given.sample_weight)
    with noting_doubts() as doubts:
        x = Table(x) if is_table(x) else _points(x, flat).detach()
        rows = x.rows if isinstance(x, Table) else len(x)
        sampling = sampling_weights(sample_weight, rows)
        coding, points, variables = _covariates(x, sampling, flat, given)
        of_z = replace(sampling, table=_column(z, "z", rows).table)
        dosing = None
        if continuous:
            received = read_dose(of_z, "z").values
            dosing = DoseEncoding.of(received)
            treatment = dosing(torch.tensor(received, device="cpu"))
            labels = dosing.labels(received, given.reference)
        else:
            treatment, labels = _groups(of_z, given.reference)
            received = treatment.numpy()
        column = _column(y, "y", rows).table.column("y", "outcome").take(sampling.kept)
        values = column.complete_numbers()
        inspect_numbers(str(column), values, scaled=False)
        inspect_roles(variables, values, received, sampling.weights)
    with noting_doubts(doubts) as all_doubts:
        inspect_predictions(variables, received, None if continuous else labels, values, sampling.weights)

    is_binary = bool(np.isin(values, (0, 1)).all())
    offset = 0.0 if is_binary else float(values.mean())
    unit = 1.0 if is_binary else float(values.std()) or 1.0
    origin = _origin(variables) if coding is None else None
    reading = Reading(coding, tuple(points.shape[1:]), labels, offset, unit, dosing and tuple(dosing), origin)
    return FitInputs(
        reading,
        _from_origin(reading, points),
        treatment,
        torch.tensor(values, device="cpu"),
        relative(sampling),
        is_binary,
        tuple(doubts),
        tuple(all_doubts),
    )


def _covariates(
    x: Table | Tensor, sampling: TableRows, flat: bool, given: Given
) -> tuple[dict[str, Any] | None, Tensor, list[Variable]]:
    if isinstance(x, Table):
        sample = replace(sampling, table=x)
        declared = name_list(given.categorical, "categorical")
        coding, points = new_rows.learn_coding(sample, declared, given.missing)
        return coding, points, as_variables(covariate_columns(sample, None, x.names, declared))
    if given.categorical is not None or given.missing != "raise":
        raise ValueError("categorical= and missing= need x to be a table, such as a data frame.")
    points = x if isinstance(sampling.kept, slice) else x[torch.from_numpy(sampling.kept).to(x.device)]
    if not flat:
        inspect_rounding(points)
    return None, points, array_variables(points) if flat else []


def _origin(variables: list[Variable]) -> tuple[float, ...] | None:
    """The network works in single precision, which would lose the seconds of a timestamp."""
    means = [float(variable.values.mean()) for variable in variables]
    is_far = (abs(mean) > _FAR * each.values.std() > 0 for mean, each in zip(means, variables, strict=True))
    return tuple(means) if any(is_far) else None


def _from_origin(reading: Reading, points: Tensor) -> Tensor:
    if reading.origin is None:
        return points
    points = points.to(widest(points.device))
    return points - points.new_tensor(reading.origin)


def rows_like(reading: Reading, x: Any) -> Tensor:
    if reading.coding is not None:
        if not is_table(x):
            raise TypeError(f"The model was fitted to a table, so x must be one; got {type(x).__name__}.")
        return new_rows.apply_coding(reading.coding, x)
    points = _points(x, False)
    if tuple(points.shape[1:]) != reading.row_shape:
        raise ValueError(
            f"x has rows of shape {tuple(points.shape[1:])}, but the model's have {reading.row_shape}."
        )
    return _from_origin(reading, points)


def treatment_like(reading: Reading, z: Any, rows: int, predicting: bool) -> Tensor:
    """Each row's code, or its `DoseEncoding` in float32. A single value serves all rows."""
    if (dosing := reading.dosing) is None:
        return _codes_like(reading, z, rows)
    z = [float(z)] * rows if np.ndim(z) == 0 else z
    dose = torch.tensor(numbers(z, "z", "treatment", rows), device="cpu")
    if predicting:
        dosing.warn_of_extrapolation(dose)
    return dosing(dose).float()


def _key(label: Any) -> Any:
    return label if (truth := truth_of(label)) is None else truth


def _codes_like(reading: Reading, z: Any, rows: int) -> Tensor:
    """Each row's place among the labels. A tensor stays on its device, and a single label serves all rows."""
    labels = reading.labels
    unknown = "z has {} values that are not among the fitted labels, "
    unknown += listing(labels).replace("{", "(").replace("}", ")") + "."
    if isinstance(z, Tensor) and z.numel() == rows and all(isinstance(each, int | float) for each in labels):
        matches = torch.stack([z.reshape(rows) == label for label in labels], 1)
        findings = Findings()
        findings.error(~matches.any(1), unknown)
        findings.report()
        return matches.byte().argmax(1)
    z = [z.item() if hasattr(z, "item") else z] * rows if np.ndim(z) == 0 else z
    column = _column(z, "z", rows).table.column("z", "treatment")
    column.require_complete("Fill them in, or drop those rows.")
    column = column.take(slice(None)).as_labels()
    places = {_key(label): place for place, label in enumerate(labels)}
    places |= {label: place for place, label in enumerate(labels)}
    codes = np.array([places.get(each, places.get(_key(each), -1)) for each in column.levels])
    if (codes := codes[column.values.astype(int)]).min() < 0:
        raise ValueError(unknown.format(int((codes < 0).sum())))
    return torch.from_numpy(codes)
