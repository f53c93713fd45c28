"""The door for the user who wants an answer."""

from collections.abc import Hashable, Iterable
from typing import Any, Literal, overload

import numpy as np
import torch

from torchcfd.estimands.choice import read_option, target_rows
from torchcfd.estimands.measures import MEASURES
from torchcfd.inference.pipeline import prepare
from torchcfd.inference.request import Request
from torchcfd.outcomes.choice import choose_corrector, is_default
from torchcfd.outcomes.model import FittedCorrector
from torchcfd.quantiles.request import Quantiles, read_quantiles
from torchcfd.quantiles.result import QuantileEffect, make_quantile_effect
from torchcfd.study.dose_response import DoseResponse, make_curve
from torchcfd.study.estimated import Estimate, make_estimate
from torchcfd.study.refining import corrected, for_size, refined_fit, untuned_weighting
from torchcfd.study.samples import OutcomeOptions, question_for, sample_with_outcomes, with_population
from torchcfd.study.shards import Shards
from torchcfd.support.devices import study_device
from torchcfd.support.progress import overall_progress
from torchcfd.support.ranks import Ranks
from torchcfd.support.scaling import SCALES
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose
from torchcfd.tables.structure import read_clusters
from torchcfd.tables.study import read_study


@overload
def estimate(
    *arguments: Any, continuous: Literal[False] = False, quantiles: None = None, **options: Any
) -> Estimate: ...
@overload
def estimate(
    *arguments: Any, continuous: Literal[False] = False, quantiles: Any, **options: Any
) -> QuantileEffect: ...
@overload
def estimate(*arguments: Any, continuous: Literal[True], **options: Any) -> DoseResponse: ...
def estimate(  # type: ignore[misc]
    data: Any,
    treatment: Hashable | None = None,
    outcome: Any = None,
    covariates: Hashable | Iterable[Hashable] | None = None,
    instrument: Hashable | None = None,
    *,
    estimand: str = "ate",
    level: float = 0.95,
    seed: int | None = 0,
    measure: str = "difference",
    by: Any = None,
    cluster: Any = None,
    missing_outcome: str = "raise",
    continuous: bool = False,
    at: Any = None,
    focal: Any = None,
    reference: Any = None,
    sample_weight: Any = None,
    target: Any = None,
    target_weight: Any = None,
    fixed_target: bool = False,
    missing: str = "raise",
    categorical: Hashable | Iterable[Hashable] | None = None,
    scale: str | None = "standardize",
    max_weight: float | None = None,
    solver: str = "auto",
    backend: str = "auto",
    device: torch.device | str = "cpu",
    outcome_model: Any = "auto",
    moments: int | None = None,
    moment_tolerance: float = 0.0,
    distributed: Any = False,
    quantiles: Any = None,
) -> Estimate | DoseResponse | QuantileEffect:
    """Estimate the effect of a treatment on an outcome, with an interval. No option is needed.

    Outcome models learn what predicts the outcome and the treatment, CFD weights balance the groups on that,
    and the models correct for the imbalance that is left, so the estimate is doubly robust. The interval
    allows for what they cannot correct. No row is dropped, and the table is not changed.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
    treatment : column name
        Two or more groups. Of two, the larger value, the later ordered category or Yes is treated. With
        `target` it may be left out, and the result is then the outcome's mean there.
    outcome : column name, list of names, or values of shape (n,) or (n, k)
        Numbers, booleans, or Yes and No. Several outcomes share one set of weights.
    covariates : column name or list of them
        All that may influence both the treatment and the outcome, measured before the treatment. For a
        randomised trial it may be ``[]``, which gives the unadjusted effect.
    instrument : column name, optional
        The effect is then the LATE: that on the rows whose treatment the instrument changes. For a treatment
        with many values, such as years of schooling, it is their average response to one more unit.
    estimand : {"ate", "att", "atc", "ato"}
        The effect on everyone, on the treated, on the controls, or in the population where the groups
        overlap.
    level : float
        The interval's nominal coverage.
    seed : int or None
        For the mini-batches above 400 rows, and for the learners' folds. The same call gives the same answer.
    measure : {"difference", "ratio", "odds_ratio"}
        How the groups' means are compared; with an instrument, the compliers' means; and for a dose, each
        dose's mean with the reference's. The last two have their intervals made on the log scale.
    quantiles : number or sequence of them, optional
        Compare the groups' quantiles at these shares, such as ``[0.1, 0.5, 0.9]``, and not their means. With
        an instrument they are the compliers'. The result is a `QuantileEffect`.
    by : column name, list of names, or values, optional
        Balance inside each level, and give an effect for each, the overall effect and a test of their
        difference.
    cluster : column name, list of names, or values, optional
        Rows that are not independent, such as pupils in a school. Two columns, such as firm and year, give
        two-way clusters.
    missing_outcome : {"raise", "weight"}
        "weight" keeps the rows that lack an outcome in the population, and weights the others to stand for
        them.
    continuous : bool
        The treatment is a dose, and the result is a `DoseResponse`.
    at : number or sequence of them, optional
        The doses of the curve, as for `BalanceFit.dose_response`.
    reference : label, optional
        The group that the others are compared with, as for `BalanceFit.effect`; or the dose.
    fixed_target : bool
        Take the rows of `target` as the population itself, so that they add no sampling error. With no
        `target`, the interval is for the average effect among the rows at hand, and not in their population.
    focal, sample_weight, target, target_weight, missing, categorical, backend, device
        As for `balance`.
    scale : {"standardize", "minmax", "mahalanobis", None}
        As for `balance`. It matters little here, since each column's scale is learned.
    max_weight : float, optional
        Bounds the weights, but not the correction.
    solver : str
        As for `CFDWeights`. "low_rank" approximates the process too, and takes time linear in the rows. With
        the default `outcome_model`, "auto" picks it above 12,000 rows, or sooner for many columns.
    outcome_model : "auto", "process", a scikit-learn learner, or a list of these
        "auto" is a Gaussian process under a likelihood that suits the outcome. From 1,000 rows it is weighed
        against a linear model, boosted trees, rules and a network, by their errors out of fold. "process" is
        the Gaussian process alone, with normal noise. A learner is cross-fitted, and that process then models
        its residuals. A list is averaged with the shares that predict best out of fold.
    moments, moment_tolerance
        As for `balance`. They bind the weights, but not the correction.
    distributed : bool or ProcessGroup
        Under ``torch.distributed``, each rank passes its own rows, and all get the same estimate. Every rank
        needs rows of each group, and the whole of any `target`.

    Returns
    -------
    Estimate, DoseResponse or QuantileEffect
        The first and the last are an `Effect`. Print it for a short report.

    Warns
    -----
    BalanceWarning
        For each doubt about the data or the result. The report repeats them.

    Examples
    --------
    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> age = random.normal(40, 10, 300)
    >>> treated = age + random.normal(0, 20, 300) > 40
    >>> data = {"age": age, "treated": treated, "pay": age + 5 * treated + random.normal(size=300)}
    >>> effect = estimate(data, "treated", "pay", ["age"])
    >>> round(effect.estimate), effect.interval[0] < 5 < effect.interval[1]
    (5, True)
    """
    ranks = Ranks.of(distributed)
    with noting_doubts() as doubts, overall_progress("Estimating", 4) as bar:
        with ranks.together():
            choose("scale", scale, SCALES)
            choose("missing_outcome", missing_outcome, ("raise", "weight"))
            choose("measure", measure, MEASURES)
            if at is not None and not continuous:
                raise ValueError("at= names doses, so it needs continuous=True.")
            estimand = read_option(estimand)
            quantiles = None if quantiles is None else read_quantiles(quantiles)
            device = study_device(device)
            model = choose_corrector(outcome_model, solver != "low_rank")
            request = Request("influence", level, seed, model, corrects=True)
            asked = OutcomeOptions(measure, reference, cluster, fixed_target, at)
            is_ensemble = is_default(outcome_model)

            study = read_study(
                data,
                treatment,
                covariates,
                instrument,
                estimand=target_rows(estimand),
                option=estimand,
                focal=focal,
                missing=missing,
                categorical=categorical,
                sample_weight=sample_weight,
                target=target,
                target_weight=target_weight,
                continuous=continuous,
                by=by,
                is_survey=missing_outcome == "weight",
                may_be_trial=True,
                condenses=is_ensemble,
            )
            if missing_outcome == "weight":
                is_missing = [np.isnan(column.values) for column in study.outcome_columns(outcome, "outcome")]
                study = study.with_structure(study.strata, ~np.any(is_missing, 0))
            study = study.knowing_strata()
            doubts_of_table = list(doubts)

            settings: dict[str, Any] = {
                "continuous": continuous,
                "max_weight": max_weight,
                "moments": moments,
                "moment_tolerance": moment_tolerance,
                "solver": solver,
                "backend": backend,
            }
            settings, weighting = untuned_weighting(study, settings, scale, device, is_ensemble)
            study = with_population(study, weighting, cluster)
            sample = sample_with_outcomes(study, weighting.arranged(study), outcome, study.strata, asked)
            question = question_for(study, asked)
        bar.update()

        shards = None
        if ranks.size > 1:
            options = settings | {"level": level, "seed": seed, "outcome_model": model.name}
            options |= {"estimand, measure, at or reference": question, "fixed_target": fixed_target}
            options["quantiles"] = None if quantiles is None else quantiles.tolist()
            options["ways to cluster"] = len(read_clusters(study.sample, cluster))
            shards = Shards.of(ranks, study, sample, options)
        settings, request = for_size(sample, settings, request, outcome_model)
        whole = sample if shards is None else shards.whole(study, cluster)
        if quantiles is not None:
            quantiles = Quantiles.of(quantiles, whole, question)
            sample = quantiles.for_models(sample)
            whole = quantiles.for_models(whole)
        plan = prepare(whole, question, request, ranks, own=None if shards is None else sample)
        assert isinstance(plan.model, FittedCorrector)
        bar.update()

        with ranks.together():
            fit = refined_fit(study, weighting, plan.model, settings, plan.seed, doubts_of_table)
        bar.update()

        analysis, shares, importance = corrected(plan, plan.model, fit, shards, doubts)
        if continuous:
            return make_curve(analysis, plan.model, fit, doubts, shares)
        if quantiles is not None:
            return make_quantile_effect(analysis, quantiles, fit, shares, doubts)
        return make_estimate(analysis, fit, importance, shares, doubts, outcome_model)
