"""The door for a treatment that starts and stops."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import torch

from torchcfd.estimands.measures import MEASURES
from torchcfd.inference.reporting import cluster_fields, make_effect
from torchcfd.inference.request import Request
from torchcfd.outcomes.choice import choose_corrector
from torchcfd.regimes.analysis import analysis_of, mean_shares, plan_for
from torchcfd.regimes.courses import Courses
from torchcfd.regimes.history import Histories
from torchcfd.regimes.regressions import Regressor
from torchcfd.regimes.result import EffectOverTime
from torchcfd.regimes.rules import followers_of, prescriptions
from torchcfd.regimes.sequence import Regime, Sequence
from torchcfd.support.devices import no_autocast, study_device
from torchcfd.support.progress import overall_progress
from torchcfd.support.warnings import noting_doubts, warn_of_parts
from torchcfd.support.words import choose
from torchcfd.tables.panel import Panel
from torchcfd.tables.table import is_name, name_list


@no_autocast()
def estimate_over_time(
    data: Any,
    treatment: Hashable,
    outcome: Any,
    covariates: Hashable | Iterable[Hashable],
    unit: Hashable = "id",
    time: Hashable = "visit",
    regimes: Mapping[Any, Any] | None = None,
    *,
    level: float = 0.95,
    seed: int | None = 0,
    measure: str = "difference",
    cluster: Any = None,
    sample_weight: Any = None,
    missing: str = "raise",
    missing_outcome: str = "raise",
    categorical: Hashable | Iterable[Hashable] | None = None,
    device: torch.device | str = "cpu",
    outcome_model: Any = "auto",
) -> EffectOverTime:
    """Compare regimes of a treatment that may change in every period, with confounders that it changes too.

    In each period, the units that still follow a regime are weighted toward those that did a period before,
    on their history. Regressions that run backward in time correct for the imbalance that is left, so the
    estimate is doubly robust. A unit whose rows end early has dropped out, and is weighted for.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
        A row for each unit and period, in any order. Every unit starts in the first period, and has no gap.
    treatment : column name
        That of the row's period. It may have more than two levels.
    outcome : column name or values
        It is read from the last period, and measured after that period's treatment.
    covariates : column name or list of them
        All that may influence both the outcome and a later treatment or drop-out. A row's values must be
        measured before its treatment. If the outcome is among them, its earlier values are used. For a trial
        that randomises in every period, it may be ``[]``.
    unit, time : column name
        Periods are numbers, dates or ordered categories.
    regimes : dict, optional
        By default ``{"never": 0, "always": 1}``. Each is compared with the first. A regime is one treatment,
        a sequence with one for each period, or a rule. A rule is a function that takes one period's history
        and returns each unit's treatment, such as ``lambda history: history["cd4"] < 350``. It can also read
        ``history.lag(name, periods=1, default=nan)``, ``history.so_far(name)``, which is (units, periods),
        ``history.period``, and ``history.step``, which counts from zero.
    cluster : column name, list of two names, or values, optional
        Groups of units that are not independent, such as the patients of a clinic.
    sample_weight : column name or values, optional
        Like a cluster, it must be the same in all of a unit's rows.
    missing_outcome : {"raise", "weight"}
        "weight" counts a unit as dropped out if its row for the last period has no outcome.
    level, seed, measure, missing, categorical, device
        As for `estimate`.
    outcome_model : "auto", "process", a scikit-learn learner, or a list of these
        Of each period's regression. "auto" is a Gaussian process. From 2,000 units, boosted trees and rules
        join it in any period where it misses a pattern.

    Returns
    -------
    EffectOverTime
        It is an `Effect`. Print it for a short report.

    Warns
    -----
    BalanceWarning
        For each doubt about the data or the result. The report repeats them.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> ill = random.normal(size=(300, 2))
    >>> drug = np.empty((300, 2), bool)
    >>> drug[:, 0] = ill[:, 0] + 2 * random.logistic(size=300) > 0
    >>> ill[:, 1] -= drug[:, 0]
    >>> drug[:, 1] = ill[:, 1] + 2 * random.logistic(size=300) > 0
    >>> pain = ill[:, 1] - drug[:, 1] + random.normal(size=300) / 4
    >>> unit, visit = np.divmod(np.arange(600), 2)
    >>> data = {"id": unit, "visit": visit, "ill": ill.ravel(), "drug": drug.ravel(), "pain": pain[unit]}
    >>> round(estimate_over_time(data, "drug", "pain", ["ill"]).estimate)
    -2
    """
    with noting_doubts() as doubts:
        choose("measure", measure, MEASURES)
        choose("missing", missing, ("raise", "indicator"))
        choose("missing_outcome", missing_outcome, ("raise", "weight"))
        if covariates is None:
            raise ValueError("covariates must name the confounders. If every period is randomised, pass [].")
        request = Request("influence", level, seed, choose_corrector(outcome_model, False), corrects=True)
        device = study_device(device)

        panel = Panel.read(data, unit, time, sample_weight)
        is_declared = treatment in name_list(categorical, "categorical") if is_name(treatment) else False
        courses = Courses.read(panel, treatment, is_declared, outcome, missing_outcome, cluster)
        histories = Histories.read(
            courses, covariates, categorical, missing, outcome if is_name(outcome) else None
        )
        compared = [
            Regime(name, prescribed, followers_of(name, prescribed, courses))
            for name, prescribed in prescriptions(regimes, courses, histories).items()
        ]
        plan = plan_for(courses, compared, measure, request)

        regressor = Regressor(courses, histories, outcome_model, request.used_seed, device)
        with overall_progress("Estimating", 2 * len(compared) * courses.periods) as bar:
            by_regime = [Sequence(regime, regressor, bar.update).mean() for regime in compared]
        for mean in by_regime:
            warn_of_parts(mean.doubts, "periods")
        analysis = analysis_of(plan, courses, compared, by_regime)

    followers = {regime.name: regime.follows.sum(0) for regime in compared}
    means = dict(zip(followers, by_regime, strict=True))
    return make_effect(
        EffectOverTime,
        analysis,
        doubts,
        mean_shares(by_regime),
        units=panel.units,
        periods=panel.periods,
        followers=followers,
        weights={name: mean.masses * followers[name] for name, mean in means.items()},
        lost=int(np.isnan(courses.outcome).sum()),
        **cluster_fields(courses.clusters),
        _rows=len(panel.units),
        _fitted_rows=None,
        _tables={name: mean.tables for name, mean in means.items()},
        _treatment=str(treatment),
        _time=panel.time_name,
    )
