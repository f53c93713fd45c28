"""Each unit's course of treatment, how long it stayed, and its outcome at the end."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.checks.suspects import inspect_numbers
from torchcfd.support.warnings import warn
from torchcfd.support.words import listing
from torchcfd.tables.columns import Column
from torchcfd.tables.groups import Groups
from torchcfd.tables.panel import Panel, show

NO_TREATMENT = -1  # of a unit that has dropped out


@dataclass(frozen=True, eq=False)
class Courses:
    panel: Panel
    groups: Groups  # the treatment's levels
    treatments: np.ndarray  # (U, T): their codes
    outcome: np.ndarray  # (U,), with NaN where it was not seen
    outcome_name: str
    clusters: list[np.ndarray]  # (U,) each

    @classmethod
    def read(
        cls,
        panel: Panel,
        treatment: Hashable,
        is_declared: bool,
        outcome: Any,
        missing_outcome: str,
        cluster: Any,
    ) -> "Courses":
        _check_unbroken(panel)
        groups = Groups.read(panel.sample, treatment, "treatment", is_declared, least=1, takes_dose=False)
        treatments = np.where(panel.is_present, groups.codes[panel.rows], NO_TREATMENT)
        column = panel.sample.table.named_or_given(outcome, "outcome").take(panel.sample.kept).as_boolean()
        values = _last_outcomes(panel, column, missing_outcome)
        _warn_of_ending_events(panel, column)
        return cls(
            panel, groups, treatments, values, str(column.name), panel.clusters(cluster, treatments[:, 0])
        )

    @property
    def periods(self) -> int:
        return len(self.panel.periods)

    @property
    def sampling_weights(self) -> np.ndarray:
        return np.ones(len(self.outcome)) if self.panel.weights is None else self.panel.weights

    @property
    def stays(self) -> np.ndarray:
        """Whether a unit is seen again after each period, or after the last has an outcome: (U, T)."""
        return np.column_stack([self.panel.is_present[:, 1:], ~np.isnan(self.outcome)])

    def when(self, period: int) -> str:
        return f"{self.panel.time_name} {show(self.panel.periods[period])}"


def _check_unbroken(panel: Panel) -> None:
    is_present = panel.is_present
    if (is_late := ~is_present[:, 0]).any():
        raise ValueError(
            f"There is no row for the first period, {show(panel.periods[0])}, in {panel.name(is_late)}. A "
            "regime starts there, so every unit needs it. Count the periods from each unit's own start, or "
            "drop the units that enter late."
        )
    if (has_gap := (is_present[:, 1:] & ~is_present[:, :-1]).any(1)).any():
        raise ValueError(
            f"A period is missing before a later one in {panel.name(has_gap)}, so the treatment there is "
            "unknown. Add those rows; or drop the rows after a gap, and the unit counts as dropped out."
        )


def _last_outcomes(panel: Panel, column: Column, missing_outcome: str) -> np.ndarray:
    """Only the last period's values count. The others may be missing, or hold anything."""
    is_seen = panel.is_present[:, -1].copy()
    is_missing = is_seen & np.isnan(column.values[panel.rows[:, -1]])
    last = f"the last period, {show(panel.periods[-1])}"
    if is_missing.sum() == is_seen.sum():
        raise ValueError(f"{column} is missing in every row of {last}, which is where it is read.")
    if is_missing.any() and missing_outcome == "raise":
        raise ValueError(
            f"{column} is missing in {last}, in {panel.name(is_missing)}. Pass missing_outcome='weight' to "
            "count those as dropped out."
        )
    is_seen &= ~is_missing
    values = np.full(len(is_seen), np.nan)
    values[is_seen] = column.take(panel.rows[is_seen, -1]).as_boolean().complete_numbers()
    inspect_numbers(str(column), values[is_seen], scaled=False)
    return values


def _warn_of_ending_events(panel: Panel, column: Column) -> None:
    """An event that ends a unit's rows, such as death, would be taken for drop-out and so be lost."""
    values = panel.by_period(column.values)
    if column.has_levels or not np.isin(values[~np.isnan(values)], (0, 1)).all():
        return
    has_event = values[:, :-1] == 1
    is_final = has_event & ~panel.is_present[:, 1:]
    if is_final.any() and np.array_equal(has_event, is_final):
        periods = listing([show(panel.periods[place]) for place in np.flatnonzero(is_final.any(0))], 3, str)
        warn(
            f"The rows of {panel.name(is_final.any(1))} end with an outcome of one, in {periods}. They "
            "count as dropped out, so their events are lost. If the event ended their follow-up, carry "
            "such a unit's last row forward to the last period."
        )
