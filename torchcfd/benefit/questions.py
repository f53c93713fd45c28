"""The questions that a policy tree may ask of a column, in the user's names and levels."""

from collections.abc import Hashable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.records import storable
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import TableRows
from torchcfd.tables.features import MANY_LEVELS
from torchcfd.tables.new_rows import below_fitted

_MOST_CUTS = 2000  # of all columns together. The search for two questions takes their square.
_FEWEST_CUTS = 16  # of a numeric column


@storable("policy question")
class Question(NamedTuple):
    """Whether a column is at most the `value`, or if unordered is that level. A missing value says no."""

    source: Hashable  # the name in the table
    column: Column  # with only its extremes, and a NaN if it has any
    is_declared: bool  # as categorical
    is_ordered: bool
    value: float
    words: tuple[str, str]  # for yes and for no

    def answers(self, rows: TableRows) -> np.ndarray:
        named = [column for column in rows.columns(self.source) if column.name == self.column.name]
        if not named:
            raise ValueError(f"The rule asks about {self.column.name!r}, which rows lacks.")
        values = below_fitted(self.column, named[0], self.is_declared).values[len(self.column.values) :]
        return values <= self.value if self.is_ordered else values == self.value


class Variable(NamedTuple):
    """The points in bins. A cut asks whether a point's bin is at most some bin."""

    source: Hashable
    column: Column
    is_declared: bool
    bins: np.ndarray  # (P,)
    level: int | None = None  # which the first of two bins holds, if the column has no order

    def question(self, cut: int) -> Question:
        column = self.column
        values = column.values
        is_missing = np.isnan(values)
        if self.level is not None:
            value = float(self.level)
            label = column.levels[self.level]
            words = f"is {label}", f"is not {label}"
        elif not (is_above := (self.bins > cut) & ~is_missing).any():
            value = np.inf
            words = "is known", "is missing"
        else:
            value, words = _threshold(column, values[self.bins <= cut], values[is_above])
            words = words[0], words[1] + " or is missing" * bool(is_missing.any())
        outline = np.unique([np.nanargmin(values), np.nanargmax(values), is_missing.argmax()])
        originals = None if column.originals is None else column.originals[:1]
        skeleton = replace(column, values=values[outline], originals=originals)
        named = f"{column.name} {words[0]}", f"{column.name} {words[1]}"
        return Question(self.source, skeleton, self.is_declared, self.level is None, value, named)


def _roundest(low: float, high: float) -> float:
    """The number of fewest digits that is at least `low`, and below `high`."""
    middle = low / 2 + high / 2
    rounded = (float(f"{middle:.{digits}e}") for digits in range(16))
    return next((value for value in rounded if low <= value < high), low)


def _threshold(column: Column, below: np.ndarray, above: np.ndarray) -> tuple[float, tuple[str, str]]:
    low = float(below.max())
    high = float(above.min())
    if column.has_levels:
        label = column.levels[int(low)]
        return low, (f"is at most {label}", f"is above {label}")
    if column.kind == "time":
        return low, (f"≤ {column.show(low)}", f"> {column.show(low)}")
    is_whole = not (below % 1).any() and not (above % 1).any()
    value = low if is_whole and high - low == 1 else _roundest(low, high)
    if np.ptp(below) == np.ptp(above) == 0:
        return value, (f"is {column.show(low)}", f"is {column.show(high)}")
    return value, (f"≤ {value:,.15g}", f"> {value:,.15g}")


def _bins(values: np.ndarray, most: int) -> np.ndarray:
    """Each distinct value has a bin, unless there are more than `most`. Missing values come last."""
    known = values[~np.isnan(values)]
    edges = np.unique(known)
    if len(edges) > most:
        edges = np.unique(np.quantile(known, np.arange(1, most + 1) / most, method="lower"))
    return np.searchsorted(edges, values)


def variables_of(columns: list[tuple[Any, Column]], declared: list[Hashable]) -> Iterator[Variable]:
    """Of an unordered factor, each of the commonest levels can be set against the rest."""
    most = max(_FEWEST_CUTS, _MOST_CUTS // max(len(columns), 1))
    for source, column in columns:
        is_declared = source in declared
        if np.isnan(column.values).all():
            continue
        if not column.has_levels or (column.ordered and not is_declared):
            yield Variable(source, column, is_declared, _bins(column.values, most))
            continue
        counts = np.bincount(column.values[~np.isnan(column.values)].astype(int))[: len(column.levels)]
        for level in np.argsort(-counts, kind="stable")[:MANY_LEVELS].tolist():
            yield Variable(source, column, is_declared, (column.values != level).astype(int), level)
