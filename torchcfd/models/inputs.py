"""A model's x, z and y as tensors, and the plain record by which later rows are read alike."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import headers, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.overlap import Variable
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.checks.tensors import as_tensor
from torchcfd.models.doses import DoseEncoding
from torchcfd.models.inspection import array_variables, inspect_outcome, inspect_overlap
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import listing
from torchcfd.tables import new_rows
from torchcfd.tables.covariates import TableRows, as_variables, covariate_columns
from torchcfd.tables.groups import Groups
from torchcfd.tables.structure import read_dose
from torchcfd.tables.table import Table, name_list


class Reading(NamedTuple):
    """Numbers, text and tuples alone, so that a ``state_dict`` loads with ``weights_only=True``."""

    coding: dict[str, Any] | None  # of a table
    row_shape: tuple[int, ...]
    labels: tuple[Any, ...]  # of z, the reference first
    offset: float  # of y
    unit: float
    dose: tuple[Any, ...] | None = None  # the fields of a `DoseEncoding`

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


def _groups(z: Any, rows: int, reference: Any) -> tuple[Tensor, tuple[Any, ...]]:
    groups = Groups.read(_column(z, "z", rows), "z", "treatment", False)
    first = 0 if reference is None else groups.code(reference, "reference")
    if reference is None and len(groups) == 2:
        if (treated := groups.roles("ate", None).treated) is None:
            raise ValueError(f"z has the labels {groups.listed}. Name the untreated one with reference=.")
        first = 1 - treated
    order = [first, *(code for code in range(len(groups)) if code != first)]
    return torch.from_numpy(np.argsort(order)[groups.codes]), tuple(groups.labels[code] for code in order)


class FitInputs(NamedTuple):
    reading: Reading
    points: Tensor
    treatment: Tensor  # each row's code, or its `DoseEncoding`
    y: Tensor  # float64
    is_binary: bool
    doubts: tuple[str, ...]  # about the values, which hold for any effect that is estimated from them


def read(
    x: Any, z: Any, y: Any, flat: bool, reference: Any, categorical: Any, missing: str, continuous: bool
) -> FitInputs:
    """Unless `flat`, an encoder reads an array's rows, and its columns need not mean anything."""
    x, z, y = paired(x=x, z=z, y=y)
    with noting_doubts() as doubts:
        coding, points, variables = _covariates(x, flat, categorical, missing)
        dosing = None
        if continuous:
            received = read_dose(_column(z, "z", len(points)), "z").values
            dosing = DoseEncoding.of(received)
            treatment = dosing(torch.tensor(received, device="cpu"))
            labels = dosing.labels(received, reference)
        else:
            treatment, labels = _groups(z, len(points), reference)
            received = treatment.numpy()
        column = _column(y, "y", len(points)).table.column("y", "outcome")
        values = column.complete_numbers()
        inspect_numbers(str(column), values, scaled=False)
        inspect_outcome(variables, values, received)
    if not continuous:
        inspect_overlap(variables, received, labels)
    is_binary = bool(np.isin(values, (0, 1)).all())
    offset = 0.0 if is_binary else float(values.mean())
    unit = 1.0 if is_binary else float(values.std()) or 1.0
    reading = Reading(coding, tuple(points.shape[1:]), labels, offset, unit, dosing and tuple(dosing))
    return FitInputs(reading, points, treatment, torch.tensor(values, device="cpu"), is_binary, tuple(doubts))


def _covariates(
    x: Any, flat: bool, categorical: Any, missing: str
) -> tuple[dict[str, Any] | None, Tensor, list[Variable]]:
    if is_table(x):
        table = Table(x)
        declared = name_list(categorical, "categorical")
        coding, points = new_rows.learn_coding(table, declared, missing)
        return (
            coding,
            points,
            as_variables(covariate_columns(TableRows.read(table, None, ""), None, table.names, declared)),
        )
    if categorical is not None or missing != "raise":
        raise ValueError("categorical= and missing= need x to be a table, such as a data frame.")
    points = _points(x, flat).detach()
    return None, points, array_variables(points) if flat else []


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
    return points


def treatment_like(reading: Reading, z: Any, rows: int, predicting: bool) -> Tensor:
    """Each row's code, or its `DoseEncoding` in float32. A single value serves all rows."""
    if (dosing := reading.dosing) is None:
        return _codes_like(reading, z, rows)
    z = [float(z)] * rows if np.ndim(z) == 0 else z
    dose = torch.tensor(_column(z, "z", rows).table.column("z", "treatment").complete_numbers(), device="cpu")
    if predicting:
        dosing.warn_of_extrapolation(dose)
    return dosing(dose).float()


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
    codes = np.array([labels.index(each) if each in labels else -1 for each in column.levels])
    if (codes := codes[column.values.astype(int)]).min() < 0:
        raise ValueError(unknown.format(int((codes < 0).sum())))
    return torch.from_numpy(codes)
