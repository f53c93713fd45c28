"""What is known of each unit when a period's treatment is chosen."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks.roles import warn_of_second_roles
from torchcfd.regimes.courses import Courses
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import checked
from torchcfd.tables.features import Feature, features_of
from torchcfd.tables.panel import ABSENT, Panel, show


class Series(NamedTuple):
    """A variable over the periods."""

    column: Column
    rows: np.ndarray  # (U, T): the place of each unit's value in the column, or ABSENT
    delay: int  # one if a period's value is known only after its treatment
    is_fixed: bool = False  # whether each unit keeps its first value

    def at(self, period: int, units: np.ndarray) -> Column:
        return self.column.take(self.rows[units, period])


class Entry(NamedTuple):
    """One variable in one period."""

    series: Series
    period: int
    age: int  # zero for the latest value that is known
    name: str

    def column(self, units: np.ndarray) -> Column:
        return replace(self.series.at(self.period, units), name=self.name)

    def features(self, units: np.ndarray) -> list[Feature]:
        return features_of(self.column(units), len(units))


@dataclass(frozen=True, eq=False)
class Histories:
    panel: Panel
    series: list[Series]  # of the covariates, and last of the treatment

    @classmethod
    def read(
        cls, courses: Courses, covariates: Any, categorical: Any, missing: str, outcome: Hashable
    ) -> "Histories":
        """If the `outcome` is among the covariates, its earlier values are."""
        panel = courses.panel
        series = []
        for column, is_declared in panel.covariates(covariates, categorical, courses.groups.column.name):
            if column.name != outcome:
                column = checked(column, is_declared, missing, condenses=True)
                series.append(Series(column, panel.rows, 0, _is_fixed(panel, column)))
            elif courses.periods > 1:
                series.append(_earlier_outcomes(panel, column, is_declared, missing))
        _warn_of_copied_outcome(courses, series)
        treatment = replace(courses.groups.column, values=courses.groups.codes.astype(float))
        return cls(panel, [*series, Series(treatment, panel.rows, 1)])

    def entries(self, period: int) -> list[Entry]:
        """All that is known before this period's treatment."""
        entries = []
        for series in self.series:
            name = str(series.column.name)
            latest = period - series.delay
            if series.is_fixed:
                entries.append(Entry(series, 0, 0, name))
                continue
            for past in range(latest, -1, -1):
                entries.append(
                    Entry(series, past, latest - past, f"{name} at {show(self.panel.periods[past])}")
                )
        return entries


def _is_fixed(panel: Panel, column: Column) -> bool:
    values = np.nan_to_num(column.values, nan=np.inf)[panel.rows]
    return bool(((values == values[:, :1]) | ~panel.is_present).all())


def _earlier_outcomes(panel: Panel, column: Column, is_declared: bool, missing: str) -> Series:
    """A unit's last outcome is in no history, so it may be missing."""
    if _is_fixed(panel, column):
        raise ValueError(
            f"The outcome {column.name!r} is among the covariates, but is the same in all of a unit's rows, "
            "so its earlier values are the final one. Remove it from covariates."
        )
    is_used = np.pad(panel.is_present[:, 1:], ((0, 0), (0, 1)))
    rows = np.full_like(panel.rows, ABSENT)
    rows[is_used] = np.arange(is_used.sum())
    return Series(checked(column.take(panel.rows[is_used]), is_declared, missing, condenses=True), rows, 1)


def _warn_of_copied_outcome(courses: Courses, series: list[Series]) -> None:
    units = np.flatnonzero(~np.isnan(courses.outcome))
    latest = ((each.column.name, each.at(-1, units).values) for each in series if not each.delay)
    roles = {"sample_weight": courses.sampling_weights[units]}
    named_roles = {str(courses.groups.column.name): "treatment"}
    warn_of_second_roles({courses.outcome_name: courses.outcome[units]}, latest, roles, named_roles)
