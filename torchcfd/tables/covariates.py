"""Covariates as a matrix: indicators for levels, and flags for missing values."""

import itertools
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.checks.variables import Variable
from torchcfd.support.records import storable
from torchcfd.support.scaling import rescale
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose, listing
from torchcfd.tables.columns import Column, recode
from torchcfd.tables.disguises import check_categories
from torchcfd.tables.features import DenseFeature, Feature, features_of, is_constant
from torchcfd.tables.table import Table


@storable("table rows")
@dataclass(frozen=True)
class TableRows:
    """The rows of a table that have a positive sampling weight, and those weights."""

    table: Table
    kept: np.ndarray | slice
    weights: np.ndarray | None
    largest_weight: float = 1.0  # as it was given. The `weights` are divided by it.

    @classmethod
    def read(cls, table: Table, weight: object, argument: str) -> "TableRows":
        """Rows of zero weight are set aside here, so that they have no say in levels, medians or scales."""
        if weight is None:
            return cls(table, slice(None), None)
        column = table.named_or_given(weight, argument)
        values = column.complete_numbers()
        inspect_numbers(str(column), values[values != 0], scaled=False)
        if (values < 0).any():
            raise ValueError(
                f"{column} is negative in {int((values < 0).sum()):,} of {len(values):,} rows (the least is "
                f"{values.min():g}). Sampling weights must be zero or positive."
            )
        if not values.any():
            raise ValueError(
                f"{column} is zero in all {len(values):,} rows. Give some rows a positive weight."
            )
        largest = float(values.max())
        values = values / largest
        return cls(table, values > 0, values[values > 0], largest)

    def __len__(self) -> int:
        return self.table.rows if self.weights is None else len(self.weights)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Return `values` in their places among all the table's rows, with zero for those set aside."""
        everyone = np.zeros(self.table.rows)
        everyone[self.kept] = values
        return everyone

    def columns(self, name: Hashable, like: Table | None = None) -> list[Column]:
        role = {"data": "covariate", "target": "target's covariate", "rows": "new rows' covariate"}
        columns = self.table.columns(name, role.get(self.table.argument, "column"), like)
        return [column.take(self.kept) for column in columns]

    def paired_columns(self, other: "TableRows", name: Hashable) -> list[tuple[Column, Column]]:
        columns = self.columns(name)
        others = other.columns(name, self.table)
        if len(others) != len(columns):
            raise ValueError(
                f"{name!r} has {len(columns)} columns in {self.table.argument}, but {len(others)} in "
                f"{other.table.argument}."
            )
        return list(zip(columns, others, strict=True))


def covariate_columns(
    sample: TableRows,
    target: TableRows | None,
    names: Sequence[Hashable],
    categorical: Sequence[Hashable],
    missing: str = "indicator",
    inspect: bool = False,
    condenses: bool = False,
) -> Iterator[Column]:
    """Yield each column, over the data's rows and then the target's."""
    for name in names:
        declared = name in categorical
        if target is None:
            for column in sample.columns(name):
                yield checked(column, declared, missing, inspect, condenses)
            continue
        for column, of_target in sample.paired_columns(target, name):
            column = checked(column, declared, missing, inspect, condenses)
            of_target = checked(of_target, declared, missing, inspect)
            both = stack(column, of_target, "target")
            if inspect:
                _warn_of_unmatched(both, len(sample))
            yield both


def as_variables(columns: Iterable[Column]) -> list[Variable]:
    """Convert columns to the form that the check of overlap (positivity) takes."""
    return [
        Variable(str(column.name), column.values, [*map(str, column.levels + column.others)], column.show)
        for column in columns
    ]


def encode(
    sample: TableRows,
    target: TableRows | None,
    names: Sequence[Hashable],
    categorical: Sequence[Hashable],
    missing: str,
    condenses: bool = False,
) -> list[Feature]:
    """If the caller `condenses` wide columns, a factor may have any number of levels."""
    columns = covariate_columns(
        sample, target, names, categorical, missing, inspect=True, condenses=condenses
    )
    return [feature for column in columns for feature in features_of(column, len(sample))]


def with_products(features: list[Feature], powers: int, interactions: bool) -> Iterator[Feature]:
    """Yield the features, their powers and their products, one at a time: together they may be huge."""
    choose("interactions", interactions, (False, True))
    exponents = range(2, as_count("powers", powers, 1) + 1)
    yield from features
    varying = [feature for feature in features if not feature.constant]
    for exponent, one in itertools.product(exponents, varying):
        if len(np.unique(one.values[~np.isnan(one.values)])) > 2:
            yield _product(f"{one.name}^{exponent}", [one] * exponent)
    for one, other in itertools.combinations(varying if interactions else (), 2):
        if one.source != other.source:
            yield _product(f"{one.name} × {other.name}", [one, other])


@np.errstate(over="ignore")
def _product(name: str, factors: list[Feature]) -> Feature:
    values = np.prod([factor.values for factor in factors], axis=0)
    if (np.abs(values) > 1e300).any():
        raise ValueError(f"{name} overflows. Lower powers=, or give the column larger units.")
    return DenseFeature(name, factors[0].source, values)


def checked(
    column: Column, declared: bool, missing: str, inspect: bool = True, condenses: bool = False
) -> Column:
    """Put NaN for all that is missing. To `inspect` a column is to look for suspicious values."""
    if declared:
        column = column.as_category()
    if inspect and column.has_levels and column.role == "covariate":
        check_categories(column, declared, condenses)
    if column.kind == "number":
        # Stata and GIS files mark a missing value with a huge float, on which any arithmetic overflows.
        # Division by the smallest ones overflows too, and they are zero to rounding.
        size = np.abs(column.values)
        values = np.select([size > 1e300, size < 1e-300], [np.inf, 0.0], column.values)
        column = replace(column, values=values)
    if inspect and column.kind in ("number", "time"):
        scaled = column.role == "covariate" or column.kind == "time"
        inspect_numbers(str(column), column.values, scaled=scaled, show=column.show)
    if missing == "raise":
        column.require_complete(
            "Pass missing='indicator' to fill in the median and balance on a flag too, or drop those rows."
        )
        return column
    return replace(column, values=np.where(np.isfinite(column.values), column.values, np.nan))


def stack(column: Column, other: Column, argument: str, owner: str = "data") -> Column:
    """Put the values of the table called `argument` below those of the `owner`, with the same levels."""
    if column.has_levels and not other.has_levels:
        other = other.as_category()
    elif other.has_levels and not column.has_levels and not any(isinstance(v, str) for v in other.levels):
        lookup = np.array([*other.levels, np.nan], dtype=float)
        other = replace(other, kind="number", values=lookup[np.nan_to_num(other.values, nan=-1).astype(int)])
    if np.isfinite(other.values).any() and _holds(column) != _holds(other):
        raise ValueError(
            f"{column} holds {_holds(column)} in {owner}, but {_holds(other)} in {argument}. "
            "Give it one type in both."
        )
    if column.has_levels:
        new_levels = [level for level in other.levels if level not in set(column.levels)]
        # Those levels get no indicator, since it would be constant over the rows being weighted.
        other = recode(other, (*column.levels, *new_levels))
        column = replace(column, others=tuple(new_levels))
    return replace(column, values=np.concatenate([column.values, other.values]))


def _warn_of_unmatched(column: Column, rows: int) -> None:
    if column.others:
        warn(
            f"{column} has levels in target that data lacks, which no weights can match: "
            f"{listing(column.others)}."
        )
    present = ~np.isnan(column.values)
    in_data = column.values[:rows][present[:rows]]
    if (
        not column.has_levels
        and len(in_data)
        and is_constant(in_data)
        and not is_constant(column.values[present])
    ):
        warn(f"{column} is {in_data[0]:g} throughout data but not in target, so no weights can balance it.")


def _holds(column: Column) -> str:
    if any(isinstance(level, str) for level in column.levels):
        return "text"
    return "times" if column.kind == "time" else "numbers"


def scaled_points(
    features: list[Feature], rows: int, scale: str | None, strata: np.ndarray | None = None
) -> Tensor:
    """The features side by side, filled in and scaled by their first `rows` rows, inside any `strata`."""
    matrix = np.empty((len(features[0].values), len(features)))
    for j, feature in enumerate(features):
        matrix[:, j] = feature.filled(rows)
    if strata is None:
        return rescale(torch.from_numpy(matrix), rows, scale)
    for members in np.split(np.argsort(strata, kind="stable"), np.bincount(strata).cumsum()[:-1]):
        in_data = int((members < rows).sum())
        matrix[members] = rescale(torch.from_numpy(matrix[members]), in_data, scale).numpy()
    return torch.from_numpy(matrix)
