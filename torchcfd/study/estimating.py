"""The door for the user who wants an answer."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import torch

from torchcfd.checks.arguments import as_seed
from torchcfd.estimands.choice import read_option, target_rows
from torchcfd.estimands.measures import MEASURES
from torchcfd.inference.pipeline import analyse, prepare
from torchcfd.inference.request import Request
from torchcfd.kernels import Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.choice import choose_corrector
from torchcfd.outcomes.gaussian_process import LearnedProcesses
from torchcfd.study.dose_response import DoseResponse, make_curve
from torchcfd.study.estimated import Estimate, make_estimate
from torchcfd.study.fit import BalanceFit
from torchcfd.study.samples import OutcomeOptions, question_for, sample_with_outcomes, with_population
from torchcfd.study.weighting import Weighting
from torchcfd.support.devices import study_device
from torchcfd.support.scaling import SCALES
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose
from torchcfd.tables.study import read_study


@overload
def estimate(*arguments: Any, continuous: Literal[False] = False, **options: Any) -> Estimate: ...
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
) -> Estimate | DoseResponse:
    """Estimate the effect of a treatment on an outcome, with an interval. No option is needed.

    A Gaussian process learns which covariates predict the outcome, CFD weights balance the groups on them,
    and the process corrects for the imbalance that is left, so the estimate is doubly robust. The interval
    allows for what it cannot correct. No row is dropped, and the table is not changed.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
    treatment : column name
        Two or more groups. Of two, the larger value or the later ordered category is treated. With `target`
        it may be left out, and the result is then the outcome's mean there.
    outcome : column name, list of names, or values of shape (n,) or (n, k)
        Numbers or booleans. Several outcomes share one set of weights.
    covariates : column name or list of them
        All that may influence both the treatment and the outcome, measured before the treatment. For a
        randomised trial it may be ``[]``, which gives the unadjusted effect.
    instrument : column name, optional
        The effect is then the LATE: that on the rows whose treatment the instrument changes.
    estimand : {"ate", "att", "atc"}
        The effect on everyone, on the treated or on the controls.
    level : float
        The interval's nominal coverage.
    seed : int or None
        For the mini-batches above 400 rows, and for a learner's folds. The same call gives the same answer.
    measure : {"difference", "ratio", "odds_ratio"}
        How the groups' means are compared; with an instrument, the compliers' means; and for a dose, each
        dose's mean with the reference's. The last two have their intervals made on the log scale.
    by : column name, list of names, or values, optional
        Balance inside each level, and give an effect for each, the overall effect and a test of their
        difference.
    cluster : column name or values, optional
        Rows that are not independent, such as pupils in a school.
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
        As for `CFDWeights`. "low_rank" approximates the process too, and takes time linear in the rows.
    outcome_model : "auto", "process", a scikit-learn learner, or a list of these
        "auto" is the Gaussian process. A learner is cross-fitted, and the process then models its residuals,
        so the interval allows for what the learner misses. A list is averaged with the shares that predict
        best out of fold.
    moments, moment_tolerance
        As for `balance`. They bind the weights, but not the correction.

    Returns
    -------
    Estimate or DoseResponse
        The first is an `Effect`. Print it for a short report.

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
    choose("scale", scale, SCALES)
    choose("missing_outcome", missing_outcome, ("raise", "weight"))
    choose("measure", measure, MEASURES)
    if at is not None and not continuous:
        raise ValueError("at= names doses, so it needs continuous=True.")
    estimand = read_option(estimand)
    seed = as_seed(seed)
    device = study_device(device)
    request = Request(
        "influence", level, seed, choose_corrector(outcome_model, solver != "low_rank"), corrects=True
    )
    asked = OutcomeOptions(measure, reference, cluster, fixed_target, at)

    with noting_doubts() as doubts:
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
        )
        if missing_outcome == "weight":
            is_missing = [np.isnan(column.values) for column in study.outcome_columns(outcome, "outcome")]
            study = study.with_structure(study.strata, ~np.any(is_missing, 0))
        study = study.knowing_strata()
        doubts_of_table = list(doubts)

        settings: dict[str, Any] = {
            "estimand": study.estimand,
            "focal": study.target_group,
            "continuous": continuous,
            "max_weight": max_weight,
            "moments": moments,
            "moment_tolerance": moment_tolerance,
            "solver": solver,
            "backend": backend,
        }
        untuned = CFDWeights(**settings)
        weighting = Weighting.of(study, untuned, untuned, scale, False, device)
        study = with_population(study, weighting)
        sample = sample_with_outcomes(study, weighting.arranged(study), outcome, study.strata, asked)
        plan = prepare(sample, question_for(study, asked), request)

        assert isinstance(plan.model, LearnedProcesses)
        refinement = plan.model.refinement()
        layer = CFDWeights(Rescaled("energy", refinement.scales), ridge=refinement.ridge, **settings)
        weighting = replace(weighting, method=layer, layer=layer).arranged(study)
        fit = BalanceFit._solved(study, weighting, None, seed, doubts_of_table)
        analysis = analyse(plan, weighting.tensor(fit._weights))
        if continuous:
            return make_curve(analysis, fit, doubts)
        return make_estimate(analysis, fit, plan.model.importance(), doubts)
