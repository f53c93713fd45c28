"""When each unit was first treated, and which units are compared in which periods."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.warnings import warn
from torchcfd.support.words import count, listing
from torchcfd.tables.panel import Panel, show

UNKNOWN = -1  # the cohort of a unit that is left out. That of a unit which is never treated is T.


def read_cohorts(panel: Panel, treatment: Any) -> np.ndarray:
    """Return the place (U,) of each unit's first treated period."""
    column = panel.sample.table.named_or_given(treatment, "treatment").take(panel.sample.kept)
    values = column.complete_numbers()
    if not np.isin(values, (0, 1)).all():
        raise ValueError(
            f"{column} must say whether a unit is treated by each period, as 0 and 1 or Yes and No, but it "
            f"holds {listing(np.unique(values).tolist(), 4)}. If it is the period of the first treatment, "
            "pass whether a row's period has reached that."
        )
    treated = panel.by_period(values)
    ever = np.logical_or.accumulate(treated == 1, 1)
    if (switches := (ever & (treated == 0)).any(1)).any():
        raise ValueError(
            f"{column} switches off again in {panel.name(switches)}. Difference in differences needs a "
            "treatment that stays on. For one that starts and stops, use estimate_over_time. For the effect "
            "of ever having been treated, keep it at one from the first time."
        )
    cohort = (~ever).sum(1)
    periods = len(panel.periods)
    if (cohort == periods).all():
        raise ValueError(f"{column} is zero in every row, so no unit is ever treated.")
    has_baseline = (cohort > 0) & panel.is_present[np.arange(len(cohort)), cohort - 1]
    lacks_baseline = (cohort < periods) & ~has_baseline
    if (lacks_baseline | (cohort == periods)).all():
        raise ValueError(
            f"No unit is seen untreated in one period and treated in the next. {column} must be zero until "
            "the treatment starts, also in a unit that is treated later."
        )
    if lacks_baseline.any():
        warn(
            "There is no row for the period just before the treatment began in "
            f"{panel.name(lacks_baseline)}, so no change can be measured there. The effect is that on the "
            "other treated units."
        )
    cohort = np.where(lacks_baseline, UNKNOWN, cohort)
    if (has_gaps := ~panel.is_present.all(1) & ~lacks_baseline).any():
        warn(
            f"Some periods are missing in {panel.name(has_gaps)}. Each comparison uses the units that have "
            "both of its periods, which assumes that being missing says nothing about the change in the "
            "outcome."
        )
    return cohort


class Cell(NamedTuple):
    """One cohort in one period, against its controls. The periods are given by their places."""

    cohort: int
    period: int
    base: int  # the period from which the change is taken, and whose covariates are balanced
    treated: np.ndarray  # (U,)
    controls: np.ndarray  # (U,)


def plan_cells(panel: Panel, cohort: np.ndarray, controls: str, clusters: list[np.ndarray]) -> list[Cell]:
    """Before its treatment, a cohort's change is taken from one period to the next."""
    periods = len(panel.periods)
    if controls == "never" and not (cohort == periods).any():
        raise ValueError(
            "Every unit is treated in the end, so none can serve as a never-treated control. Pass "
            "controls='not_yet'."
        )
    cells = []
    lost = []
    for first in np.unique(cohort[(cohort != UNKNOWN) & (cohort < periods)]).tolist():
        for period in range(1, periods):
            base = min(first, period) - 1
            is_seen = panel.is_present[:, base] & panel.is_present[:, period]
            is_control = cohort == periods if controls == "never" else (cohort > period) & (cohort != first)
            cell = Cell(first, period, base, is_seen & (cohort == first), is_seen & is_control)
            if cell.treated.any() and min(len(np.unique(way[cell.controls])) for way in clusters) > 1:
                cells.append(cell)
            elif period >= first:
                lost.append(cell)
    if not any(cell.period >= cell.cohort for cell in cells):
        raise ValueError(
            "No treated period has both treated units and two control units, or clusters of them, to compare."
        )
    if lost:
        warn(
            f"No effect can be estimated for {count(len(lost), 'treated period')} of a cohort, such as "
            f"{describe(panel, lost[0])}, for lack of controls or of rows. The averages leave those out."
        )
    return cells


def describe(panel: Panel, cell: Cell) -> str:
    return f"the cohort of {show(panel.periods[cell.cohort])} in {show(panel.periods[cell.period])}"
