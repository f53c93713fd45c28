"""The door for difference in differences."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arguments import as_seed, check_level
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.inference.reporting import cluster_fields
from torchcfd.outcomes.choice import choose_corrector
from torchcfd.panels.adoption import UNKNOWN, Cell, describe, plan_cells, read_cohorts
from torchcfd.panels.averages import Averager
from torchcfd.panels.comparisons import Compared, Comparer
from torchcfd.panels.result import DifferenceInDifferences
from torchcfd.results.effect import Effect
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.support.devices import no_autocast, study_device
from torchcfd.support.progress import overall_progress
from torchcfd.support.warnings import noting_doubts, warn, warn_of_parts, withholding_doubts
from torchcfd.support.words import choose, count, listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import checked
from torchcfd.tables.panel import Panel, show

_FEW_UNITS = 10
_FAILED_PRETREND = 0.01


@no_autocast()
def difference_in_differences(
    data: Any,
    treatment: Any,
    outcome: Any,
    covariates: Hashable | Iterable[Hashable] | None = None,
    unit: Hashable = "id",
    time: Hashable = "year",
    controls: str = "never",
    *,
    level: float = 0.95,
    seed: int | None = 0,
    cluster: Any = None,
    sample_weight: Any = None,
    missing: str = "raise",
    categorical: Hashable | Iterable[Hashable] | None = None,
    device: torch.device | str = "cpu",
    outcome_model: Any = "auto",
) -> DifferenceInDifferences:
    """Estimate the effect on the treated from a panel, with two periods or with staggered adoption.

    Each cohort's change since the period before its treatment is compared with that of its controls, as
    Callaway and Sant'Anna do. With covariates, each such comparison is a call of `estimate`.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
        A row for each unit and period, in any order.
    treatment : column name or values
        Whether the unit is treated by that period: booleans, 0 and 1, or Yes and No. It must stay on.
    outcome : column name or values
    covariates : column name or list of them, optional
        Those that the outcome's trend may depend on. They are read from a comparison's earlier period.
    unit, time : column name
        Periods are numbers, dates or ordered categories.
    controls : {"never", "not_yet"}
        The units that are never treated, or also those that are not yet treated.
    cluster : column name, list of two names, or values, optional
        Groups of units that are not independent, such as the counties of a state. The intervals always allow
        for the dependence within a unit.
    sample_weight : column name or values, optional
        Like a cluster, it must be the same in all of a unit's rows.
    level, seed, missing, categorical, device, outcome_model
        As for `estimate`.

    Returns
    -------
    DifferenceInDifferences
        It is an `Effect`. Print it for a short report.

    Warns
    -----
    BalanceWarning
        For each doubt about the data or the result. The report repeats them.

    Examples
    --------
    >>> import numpy as np
    >>> unit, year = np.divmod(np.arange(400), 2)
    >>> size, luck = np.random.default_rng(0).normal(size=(2, 200))
    >>> treated = (size + 2 * luck > 0)[unit] & (year == 1)
    >>> y = year * size[unit] + 3 * treated + np.random.default_rng(1).normal(size=400) / 4
    >>> data = {"id": unit, "year": year, "size": size[unit], "treated": treated, "y": y}
    >>> round(difference_in_differences(data, "treated", "y", ["size"]).estimate)
    3
    """
    with noting_doubts() as doubts:
        choose("controls", controls, ("never", "not_yet"))
        choose("missing", missing, ("raise", "indicator"))
        check_level(level)
        choose_corrector(outcome_model, True)  # with no covariates, nothing else would check it
        seed = as_seed(seed)
        options = {
            "seed": seed,
            "missing": missing,
            "device": study_device(device),
            "outcome_model": outcome_model,
        }
        panel = Panel.read(data, unit, time, sample_weight)
        cohort = read_cohorts(panel, treatment)
        of_outcome = panel.sample.table.named_or_given(outcome, "outcome").take(panel.sample.kept)
        values = of_outcome.complete_numbers(" A unit need not have a row for every period.")
        inspect_numbers(str(of_outcome), values, scaled=False)
        columns = _covariates(panel, covariates, categorical, treatment)
        clusters = panel.clusters(cluster, cohort)
        ways = clusters or [np.arange(len(cohort))]
        cells = plan_cells(panel, cohort, controls, ways)
        _warn_of_few_units(panel, cells, ways, bool(clusters))

        name = str(of_outcome.name)
        comparer = Comparer(panel, panel.by_period(values), name, columns, ways, bool(clusters), options)
        compared = _compare(comparer, cells)
        averager = Averager(cells, compared, cohort, panel.weights, clusters, float(level))
        pretrend = _pretrend(averager, cells)
    shared = {
        "estimand": "ATT",
        "outcomes": (name,),
        "contrasts": ("treated vs untreated",),
        "inference": "influence",
        "seed": seed if columns else None,
        **cluster_fields(clusters),
        "_rows": int((cohort != UNKNOWN).sum()),
        "doubts": tuple(doubts),
    }
    keys = [(panel.periods[cell.cohort], panel.periods[cell.period]) for cell in cells]
    return DifferenceInDifferences(
        **_effects(panel, cells, averager, shared),
        pretrend=pretrend,
        comparisons={key: each.comparison for key, each in zip(keys, compared, strict=True)},
        controls=controls,
    )


def _covariates(panel: Panel, covariates: Any, categorical: Any, treatment: Any) -> list[Column]:
    """Only the base periods' numbers count, and may not be missing, so `estimate` inspects those."""
    return [
        checked(column, is_declared, "indicator", inspect=column.has_levels, condenses=True)
        for column, is_declared in panel.covariates(covariates, categorical, treatment)
    ]


def _compare(comparer: Comparer, cells: list[Cell]) -> list[Compared]:
    compared = []
    with overall_progress("Comparing cohorts", len(cells)) as bar, withholding_doubts():
        for cell in cells:
            try:
                compared.append(comparer(cell))
            except ValueError as error:
                raise ValueError(f"For {describe(comparer.panel, cell)}: {error}") from None
            bar.update()
    places = [describe(comparer.panel, cell) for cell in cells]
    warn_of_parts(dict(zip(places, (each.doubts for each in compared), strict=True)), "comparisons")
    return compared


def _warn_of_few_units(panel: Panel, cells: list[Cell], ways: list[np.ndarray], is_clustered: bool) -> None:
    noun = "cluster" if is_clustered else "unit"

    def fewest(members: np.ndarray) -> int:
        return min(len(np.unique(way[members])) for way in ways)

    def cohorts(most: int, least: int) -> list[str]:
        places = sorted({cell.cohort for cell in cells if least <= fewest(cell.treated) <= most})
        return [show(panel.periods[place]) for place in places]

    if lone := cohorts(1, 1):
        warn(
            f"A single {noun} makes up the cohort of {listing(lone, 6, str)}, so its noise cannot be "
            f"measured. It is taken to be that of a typical control {noun}, which is too little if the "
            f"{noun} is smaller."
        )
    if few := cohorts(_FEW_UNITS - 1, 2):
        warn(
            f"Fewer than {_FEW_UNITS} {noun}s make up the cohort of {listing(few, 6, str)}. The intervals "
            "that rest on those are widened, but are rough."
        )
    thinnest = min(cells, key=lambda cell: fewest(cell.controls))
    if (size := fewest(thinnest.controls)) < _FEW_UNITS:
        warn(
            f"The controls for {describe(panel, thinnest)} are only {count(size, noun)}. The intervals are "
            "widened for so few, but are rough."
        )


def _marks(keys: Sequence[Any], counted: Sequence[bool]) -> tuple[list[Any], np.ndarray]:
    """Return the distinct keys among the `counted` comparisons, and marks (keys, C) for those of each."""
    distinct = sorted({key for key, counts in zip(keys, counted, strict=True) if counts})
    return distinct, np.array([[key == each for key in keys] for each in distinct]) & counted


def _pretrend(averager: Averager, cells: list[Cell]) -> Heterogeneity | None:
    event_times = [cell.period - cell.cohort for cell in cells]
    if min(event_times) >= 0:
        return None
    test = averager.averages(_marks(event_times, [each < 0 for each in event_times])[1]).test_of_zero()
    if test.p_value < _FAILED_PRETREND:
        warn(
            f"The trends were not parallel before the treatment (p = {test.p_value:.2g}), so they may not be "
            "afterward. See plot(), and add the covariates that the trend depends on."
        )
    return test


def _effects(panel: Panel, cells: list[Cell], averager: Averager, shared: dict[str, Any]) -> dict[str, Any]:
    """The fields of the overall effect, and its breakdowns."""
    is_treated = [cell.period >= cell.cohort for cell in cells]
    every = [True] * len(cells)
    whole = averager.averages(np.array([is_treated])).fields(False) | shared

    def by(name: str, keys: list[Any], counted: list[bool], label: Any) -> Effect:
        levels, marks = _marks(keys, counted)
        fields = averager.averages(marks).fields(True) | shared
        return Effect(**fields, by=name, levels=tuple(map(label, levels)), overall=Effect(**whole))

    period = panel.periods.__getitem__
    return whole | {
        "by_event_time": by("event time", [cell.period - cell.cohort for cell in cells], every, int),
        "by_cohort": by("cohort", [cell.cohort for cell in cells], is_treated, period),
        "by_period": by(panel.time_name, [cell.period for cell in cells], is_treated, period),
        "by_cohort_and_period": by(
            f"cohort, {panel.time_name}",
            [cell[:2] for cell in cells],
            every,
            lambda pair: tuple(map(period, pair)),
        ),
    }
