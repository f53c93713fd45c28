"""The door for censored times to an event."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.choice import read_option, target_rows
from torchcfd.inference.pipeline import analyse, prepare
from torchcfd.inference.request import Request
from torchcfd.lifetimes.analysis import Responses, make_curves
from torchcfd.lifetimes.follow_up import FollowUp, read_follow_up
from torchcfd.lifetimes.result import SurvivalCurves
from torchcfd.lifetimes.timeline import choose_timeline
from torchcfd.outcomes.choice import choose_corrector, is_default
from torchcfd.outcomes.model import FittedCorrector
from torchcfd.reports.diagnostics import inspect_outcomes
from torchcfd.study.fit import BalanceFit
from torchcfd.study.refining import corrected, for_size, refined_fit, untuned_weighting
from torchcfd.study.samples import OutcomeOptions, question_for, sample_with_outcomes, with_population
from torchcfd.support.devices import no_autocast, study_device
from torchcfd.support.progress import overall_progress
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose
from torchcfd.tables.study import Study, read_study


@no_autocast()
def survival(
    data: Any,
    treatment: Hashable | None = None,
    time: Any = None,
    event: Any = None,
    covariates: Hashable | Iterable[Hashable] | None = None,
    at: Any = None,
    horizon: Any = None,
    *,
    censored: Any = None,
    estimand: str = "ate",
    level: float = 0.95,
    seed: int | None = 0,
    measure: str = "difference",
    by: Any = None,
    cluster: Any = None,
    focal: Any = None,
    reference: Any = None,
    sample_weight: Any = None,
    target: Any = None,
    target_weight: Any = None,
    fixed_target: bool = False,
    missing: str = "raise",
    categorical: Hashable | Iterable[Hashable] | None = None,
    max_weight: float | None = None,
    solver: str = "auto",
    backend: str = "auto",
    device: torch.device | str = "cpu",
    outcome_model: Any = "auto",
) -> SurvivalCurves:
    """Estimate each group's survival curve and the restricted mean, from censored times. No option is needed.

    Models of the event and of censoring turn each row into uncensored pseudo-outcomes, which are right on
    average if either model is. Those are then analysed as in `estimate`. Censoring may depend on the group
    and on the covariates.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
    treatment : column name
        Two or more groups, as they were at time zero.
    time : column name or values
        Numbers or durations, from the start of follow-up to the event or to censoring. Ties and zeros are
        fine.
    event : column name or values
        Booleans, 0 and 1, or Yes and No. With further values, each is a competing cause, and 0 or "censored"
        marks a censored row.
    covariates : column name or list of them
        All that may influence the event together with the treatment or with censoring, measured at time zero.
        With ``[]`` the curves are Kaplan and Meier's, or Aalen and Johansen's.
    at : time or ascending sequence of them, optional
        By default the events' times up to the horizon, or at most 100 of their quantiles, and the horizon.
    horizon : time, optional
        The end of the restricted mean. By default the last of `at`; or else the last time at which every
        group has ten rows at risk, and a chance of 20% of being uncensored.
    censored : value, optional
        The value of `event` that marks a censored row, such as 1 in R's coding. If no row is, pass 0.
    measure : {"difference", "ratio"}
    estimand, level, seed, by, cluster, focal, reference, sample_weight, target, target_weight, fixed_target
        As for `estimate`.
    missing, categorical, max_weight, solver, backend, device, outcome_model
        As for `estimate`. The outcome model is that of the restricted mean's pseudo-outcome.

    Returns
    -------
    SurvivalCurves

    Warns
    -----
    BalanceWarning
        For each doubt about the data or the result. The report repeats them.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> age = random.normal(size=300)
    >>> treated = age + 2 * random.logistic(size=300) > 0
    >>> death, loss = random.exponential([np.exp(treated - age / 2), np.full(300, 4)])
    >>> data = {"age": age, "treated": treated, "years": np.minimum(death, loss), "died": death < loss}
    >>> curves = survival(data, "treated", "years", "died", ["age"], at=[1, 2])
    >>> curves.estimate.shape, curves.restricted_mean.interval[0] > 0
    ((2,), True)
    """
    with noting_doubts() as doubts, overall_progress("Estimating", 4) as bar:
        choose("measure", measure, ("difference", "ratio"))
        estimand = read_option(estimand)
        choose("estimand", estimand, (*ESTIMANDS, "ato"))
        device = study_device(device)
        request = Request(
            "influence", level, seed, choose_corrector(outcome_model, solver != "low_rank"), True
        )
        asked = OutcomeOptions(measure, reference, cluster, fixed_target)
        is_ensemble = is_default(outcome_model)
        study = read_study(
            data,
            treatment,
            covariates,
            None,
            estimand=target_rows(estimand),
            option=estimand,
            focal=focal,
            missing=missing,
            categorical=categorical,
            sample_weight=sample_weight,
            target=target,
            target_weight=target_weight,
            by=by,
            may_be_trial=True,
            condenses=is_ensemble,
        ).knowing_strata()
        doubts_of_table = list(doubts)
        follow_up = read_follow_up(study.sample, time, event, censored)
        _inspect_event(study, follow_up)
        options = {"max_weight": max_weight, "solver": solver, "backend": backend}
        settings, weighting = untuned_weighting(study, options, "standardize", device, is_ensemble)
        study = with_population(study, weighting, cluster)
        weighting = weighting.arranged(study)
        sample = sample_with_outcomes(study, weighting, time, study.strata, asked)
        timeline = choose_timeline(follow_up, sample, at, horizon)
        bar.update()

        is_adjusted = bool(study.covariates)
        responses = Responses.of(sample, follow_up, timeline, is_adjusted, request.used_seed)
        sample = responses.main_sample(sample)
        bar.update()

        if not is_adjusted:
            plan = prepare(
                sample, question_for(study, asked), Request("influence", level, seed, is_classical=True)
            )
            fit = BalanceFit._solved(study, weighting, None, plan.seed, doubts_of_table, sample.cluster_codes)
            return make_curves(responses, analyse(plan, weighting.tensor(fit._weights)), fit, {}, doubts)
        request = replace(request, seed=request.used_seed)  # the hazards' folds have used it
        settings, request = for_size(sample, settings, request, outcome_model)
        plan = prepare(sample, question_for(study, asked), request)
        assert isinstance(plan.model, FittedCorrector)
        bar.update()

        fit = refined_fit(study, weighting, plan.model, settings, plan.seed, doubts_of_table)
        bar.update()
        analysis, shares, _ = corrected(plan, plan.model, fit, None, doubts, describes=False)
        return make_curves(responses, analysis, fit, shares, doubts)


def _inspect_event(study: Study, follow_up: FollowUp) -> None:
    """The time is inspected as any outcome is."""
    inspect_outcomes(study, [follow_up.event_name], np.asarray(follow_up.cause + 1, float)[:, None])
