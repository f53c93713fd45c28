"""A long table, with a row for each unit and period, in any order."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.samples.clusters import arrange
from torchcfd.support.words import count, listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import TableRows
from torchcfd.tables.structure import read_clusters
from torchcfd.tables.table import Table, is_name, name_list

ABSENT = -1


@dataclass(frozen=True, eq=False)
class Panel:
    """The U units of positive sampling weight, and the T periods in their order."""

    sample: TableRows
    units: tuple[Any, ...]
    periods: tuple[Any, ...]
    rows: np.ndarray  # (U, T): the place of each unit's row among the sample's, or ABSENT
    time_name: str

    @classmethod
    def read(cls, data: Any, unit: Hashable, time: Hashable, sample_weight: Any) -> "Panel":
        table = Table(data)
        if unit == time:
            raise ValueError(f"{unit!r} is both the unit and the time. Name a column for each.")
        of_units = _complete(table.column(unit, "unit")).as_labels()
        of_periods = _in_order(_complete(table.column(time, "time")))
        sample = TableRows.read(table, sample_weight, "sample_weight")
        whole = cls._arranged(TableRows.read(table, None, ""), of_units, of_periods)
        if sample.weights is None:
            return whole
        whole.of_units(sample.spread(sample.weights), "The sampling weight")
        return cls._arranged(sample, of_units.take(sample.kept), of_periods.take(sample.kept))

    @classmethod
    def _arranged(cls, sample: TableRows, of_units: Column, of_periods: Column) -> "Panel":
        shape = len(of_units.levels), len(of_periods.levels)
        places = np.ravel_multi_index((of_units.values.astype(int), of_periods.values.astype(int)), shape)
        distinct, counts = np.unique(places, return_counts=True)
        if (counts > 1).any():
            unit, period = np.unravel_index(distinct[counts.argmax()], shape)
            raise ValueError(
                f"The unit {of_units.levels[unit]!r} has {counts.max()} rows for the period "
                f"{show(of_periods.levels[period])}, and {count(int((counts > 1).sum()), 'such pair')} in "
                "all. Give one row for each unit and period: drop the repeats, or name a finer unit."
            )
        if shape[0] * shape[1] > max(100 * len(places), 10**6):
            raise ValueError(
                f"{of_periods} has {shape[1]:,} distinct values, and a unit has rows for hardly any of them. "
                "Round the times to periods that the units share."
            )
        rows = np.full(shape, ABSENT)
        rows.flat[places] = np.arange(len(places))
        return cls(sample, of_units.levels, of_periods.levels, rows, str(of_periods.name))

    @property
    def is_present(self) -> np.ndarray:
        return self.rows != ABSENT

    def by_period(self, values: np.ndarray) -> np.ndarray:
        """From the sample's values to (U, T), with NaN where a unit has no row."""
        return np.where(self.is_present, values[self.rows], np.nan)

    def of_units(self, values: np.ndarray, subject: str) -> np.ndarray:
        """From the sample's values to (U,), for what must not change within a unit."""
        first = values[self.rows.max(1)]
        changes = ((values[self.rows] != first[:, None]) & self.is_present).any(1)
        if changes.any():
            raise ValueError(
                f"{subject} changes over time in {self.name(changes)}. It belongs to a unit, so give each "
                "unit one value, such as its first."
            )
        return first

    @property
    def weights(self) -> np.ndarray | None:
        """The units' sampling weights."""
        return None if self.sample.weights is None else self.sample.weights[self.rows.max(1)]

    def clusters(self, cluster: Any, treatment: np.ndarray) -> list[np.ndarray]:
        """The units' codes in each way to cluster them. The `treatment` (U,) decides the main way."""
        ways = [
            self.of_units(way.values, str(way)).astype(int) for way in read_clusters(self.sample, cluster)
        ]
        return [way for way in arrange(ways, treatment.astype(float)) if way is not None]

    def covariates(self, names: Any, categorical: Any, treatment: Any) -> list[tuple[Column, bool]]:
        """The columns as they are in the table, each with whether it is declared categorical."""
        names = name_list(names, "covariates")
        declared = name_list(categorical, "categorical")
        for name in declared:
            self.sample.table.check_name(name, "categorical column")
        if is_name(treatment) and treatment in names:
            raise ValueError(
                f"{treatment!r} is both the treatment and a covariate. Remove it from covariates."
            )
        return [
            (column, name in declared)
            for name in dict.fromkeys(names)
            for column in self.sample.columns(name)
        ]

    def name(self, chosen: np.ndarray) -> str:
        """Words for the units that are marked in `chosen` (U,)."""
        labels = [self.units[place] for place in np.flatnonzero(chosen)]
        if len(labels) == 1:
            return f"the unit {labels[0]!r}"
        return f"{count(len(labels), 'unit')} ({listing(labels, 3)})"


def show(period: Any) -> str:
    return str(period).removesuffix(" 00:00:00")


def _complete(column: Column) -> Column:
    column.require_complete("Every row needs its unit and its period. Drop those rows, or fill them in.")
    return column


def _in_order(column: Column) -> Column:
    if column.has_levels and not column.ordered:
        if not any(isinstance(level, str) for level in column.levels):  # numbers, which are sorted
            return column.take(slice(None))
        raise ValueError(
            f"{column} holds text such as {listing(column.levels, 3)}, which has no order. Convert it to "
            "numbers, to dates, or to an ordered categorical."
        )
    return column.take(slice(None)).as_labels()
