"""The two samples as one set of points, in random order, whether they came as tensors or as tables."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_names
from torchcfd.checks.arrays import headers, on_host
from torchcfd.checks.findings import Findings
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.checks.tensors import as_points, as_tensor, working_dtype
from torchcfd.kernels import Kernel
from torchcfd.nn.power import check_two_rows
from torchcfd.operators.binding import bind
from torchcfd.operators.operator import Operator
from torchcfd.support.devices import cast, near_float64, study_device
from torchcfd.support.records import storable
from torchcfd.support.words import listing
from torchcfd.tables.columns import Column, as_array, recode
from torchcfd.tables.covariates import TableRows, checked, stack
from torchcfd.tables.disguises import check_categories
from torchcfd.tables.new_rows import apply_coding, coding_of
from torchcfd.tables.table import Table, name_list

MEDIAN_ROWS = 10_000  # of a larger sample, so many give the median distance


@storable("pooled samples")
@dataclass(frozen=True, eq=False)
class Pooled:
    """All that is computed from `points` alone is the same under every permutation of the labels."""

    points: Tensor  # (N, d)
    in_x: np.ndarray  # (N,): the observed labels
    names: tuple[str, ...]  # of the user's columns
    owners: tuple[int, ...]  # for each column of the points, its place in `names`
    # What brings each column of the points back to the user's units. None if a table holds categories.
    units: np.ndarray | None
    columns: tuple[Column, ...] = ()  # a table's, before they were encoded
    coding: dict[str, Any] | None = None

    @property
    def sizes(self) -> tuple[int, int]:
        return int(self.in_x.sum()), int((~self.in_x).sum())

    def take(self, rows: np.ndarray) -> "Pooled":
        points = self.points[torch.from_numpy(rows).to(self.points.device)]
        columns = tuple(column.take(rows) for column in self.columns)
        return replace(self, points=points, in_x=self.in_x[rows], columns=columns)

    def gram(self, kernel: Kernel, backend: str, rows: Tensor | None = None) -> Operator:
        """The Gram matrix of any `rows`, followed by the points. A median bandwidth is that of the points."""
        points = self.points if rows is None else torch.cat([rows, self.points.to(rows.dtype)])
        places = torch.arange(len(points), device=points.device) - (len(points) - len(self.points))
        return bind(kernel, points[None], backend, ((places >= 0) & (places < MEDIAN_ROWS))[None])[0]

    def column(self, name: str) -> Column:
        place = self.names.index(name)
        if self.columns:
            return self.columns[place]
        return Column(name, "column", "number", on_host(self.points[:, place].double()))

    def encode(self, rows: Any) -> Tensor:
        """Return new rows as points like these, in float64."""
        if self.coding is None:
            points = near_float64(_as_matrix(rows, "rows"))
            if points.shape[1] != self.points.shape[1]:
                raise ValueError(
                    f"rows has {points.shape[1]} columns, but the samples have {self.points.shape[1]}."
                )
            findings = Findings()
            findings.finite(points, "rows")
            findings.report()
        elif (table := _as_table(rows)) is None:
            raise TypeError(
                f"The samples were tables, so rows must be one too, with the columns {listing(self.names)}; "
                f"got a {type(rows).__name__}."
            )
        elif self.coding["scales"]:
            points = apply_coding(self.coding, table)
        else:
            points = torch.zeros(Table(table, "rows").rows, 1, device="cpu")
        return cast(points, self.points.device, torch.float64)


def read_samples(x: Any, y: Any, categorical: Any, device: Any, random: np.random.Generator) -> Pooled:
    names = name_list(categorical, "categorical")
    tables = _as_table(x), _as_table(y)
    if all(table is not None for table in tables):
        pooled = _of_tables(Table(tables[0], "x"), Table(tables[1], "y"), names)
    elif names:
        raise ValueError("categorical= names columns of tables, but x and y are not both tables.")
    else:
        pooled = _of_tensors(x, y)
    for name, rows in zip("xy", pooled.sizes, strict=True):
        check_two_rows(name, rows)
    if device is not None:
        pooled = replace(pooled, points=pooled.points.to(study_device(device)))
    # From here on, a choice of rows by their place, or a tie that is broken by it, cannot depend on the
    # labels.
    return pooled.take(random.permutation(len(pooled.in_x)))


def _as_table(value: Any) -> Any:
    """Return a table as it is, one column of labels as a table, and None for anything else."""
    if isinstance(value, Tensor) or hasattr(value, "toarray"):
        return None
    is_lazy = hasattr(value, "collect")
    is_structured = isinstance(value, np.ndarray) and bool(value.dtype.names)
    if isinstance(value, Mapping) or is_lazy or is_structured or headers(value) is not None:
        return value
    values = as_array(value)
    if len(getattr(values, "shape", ())) != 1:
        return None
    is_categorical = "categor" in str(getattr(value, "dtype", "")).lower()
    if is_categorical or np.asarray(value).dtype.kind not in "biufc":
        return {"x": value}
    return None


def _as_matrix(value: Any, name: str, like: Tensor | None = None) -> Tensor:
    tensor = as_tensor(value, name, like, exact=True)
    if tensor.ndim > 2:
        raise ValueError(
            f"{name} must have shape (n, d), but has {tuple(tensor.shape)}. For images or sequences, pass "
            "their embeddings, or flatten each one to a row."
        )
    if not tensor.is_floating_point():  # float32 would merge large whole numbers
        tensor = near_float64(tensor).double()
    return as_points(tensor[:, None] if tensor.ndim == 1 else tensor, name)


def _of_tensors(x: Any, y: Any) -> Pooled:
    given = [value for value in (x, y) if isinstance(value, Tensor)]
    like = given[0] if given else None
    of_x = near_float64(_as_matrix(x, "x", like).detach())
    of_y = as_points(near_float64(_as_matrix(y, "y", like).detach()), "y", of_x)
    findings = Findings()
    findings.finite(of_x, "x")
    findings.finite(of_y, "y")
    try:
        findings.report()
    except ValueError as error:
        remedy = "Or pass both samples as tables, in which a missing value is compared like any other."
        raise ValueError(f"{error} {remedy}") from None
    dtype = working_dtype(of_x, of_y)
    points = torch.cat([of_x.to(dtype), of_y.to(dtype)])
    width = points.shape[1]
    in_x = np.arange(len(points)) < len(of_x)
    return Pooled(points, in_x, as_names("names", None, "x", width), tuple(range(width)), np.ones(width))


def _of_tables(x: Table, y: Table, categorical: list[Hashable]) -> Pooled:
    for one, other in ((x, y), (y, x)):
        if extra := [name for name in one.names if name not in other.names]:
            raise ValueError(
                f"{one.argument} has columns that {other.argument} lacks: {listing(extra)}. Give both "
                "samples the same columns."
            )
    for name in categorical:
        x.check_name(name, "categorical column")
    of_x, of_y = (TableRows.read(table, None, "") for table in (x, y))
    by_name = {
        name: [_joined(*pair, name in categorical) for pair in of_x.paired_columns(of_y, name)]
        for name in x.names
    }
    coding, features = coding_of(by_name, categorical)
    columns = tuple(column for parts in by_name.values() for column in parts)
    names = tuple(str(column.name) for column in columns)
    if len(set(names)) < len(names):
        raise ValueError(f"Two columns have names that read the same, among {listing(names)}. Rename one.")
    rows = x.rows + y.rows
    points = np.zeros((rows, max(len(features), 1)))  # one column of zeros, if none varies
    for place, (feature, (key, (_, unit))) in enumerate(zip(features, coding["scales"].items(), strict=True)):
        values = feature.filled(rows)
        median = float(
            np.median(values)
        )  # a wild value would drag the mean so far that the rest lose their digits
        coding["scales"][key] = median, unit
        points[:, place] = (values - median) / unit
    places = {name: place for place, name in enumerate(names)}
    owners = tuple(places[str(feature.source)] for feature in features) or (0,)
    are_numbers = bool(features) and all(feature.level is None for feature in features)
    units = np.array([unit for _, unit in coding["scales"].values()]) if are_numbers else None
    return Pooled(torch.from_numpy(points), np.arange(rows) < x.rows, names, owners, units, columns, coding)


def _joined(of_x: Column, of_y: Column, declared: bool) -> Column:
    """One column over both samples. Its levels come in an order that does not depend on who has them."""
    of_x, of_y = (checked(each, declared, "indicator", inspect=False) for each in (of_x, of_y))
    if np.isnan(of_x.values).all():  # it has no type of its own
        of_x = replace(of_y, values=of_x.values)
    both = replace(stack(of_x, of_y, "y", "x"), originals=None)
    if not both.has_levels:
        inspect_numbers(str(both), both.values, scaled=False, show=of_x.show)
        return both
    if both.others or not both.ordered:
        both = replace(both, levels=both.levels + both.others, others=())
        both = recode(both, tuple(sorted(both.levels, key=str)))
    check_categories(both, declared)
    return both
