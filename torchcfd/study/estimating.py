"""The door for the user who wants an answer."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any, Literal, overload

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_seed, check_level
from torchcfd.checks.arrays import on_host
from torchcfd.inference.bias import student_interval
from torchcfd.inference.corrected import Corrected, OutcomeProcesses
from torchcfd.inference.curve import DoseProcesses
from torchcfd.inference.estimators import Estimator
from torchcfd.inference.events import allow_for_rare_events
from torchcfd.inference.fields import Reckoning, gather_evidence, is_risk, make_effect, plain
from torchcfd.inference.inspection import check_means, check_reliability, check_sample, warn_of_cells
from torchcfd.inference.measures import MEASURES
from torchcfd.inference.sample import Sample
from torchcfd.kernels import Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.balancing import balancing_ridge, balancing_scales, covariate_importance
from torchcfd.study import dose_response
from torchcfd.study.dose_fit import DoseFit
from torchcfd.study.estimated import Estimate, OutcomeFit
from torchcfd.study.fit import BalanceFit
from torchcfd.study.weighting import Question, Weighting
from torchcfd.support.devices import study_device
from torchcfd.support.scaling import SCALES
from torchcfd.support.warnings import noting_doubts, warn
from torchcfd.support.words import choose
from torchcfd.tables.study import Study, read_study, refuse_for_dose

_FEW_DEGREES = 6


@overload
def estimate(*arguments: Any, continuous: Literal[False] = False, **options: Any) -> Estimate: ...
@overload
def estimate(*arguments: Any, continuous: Literal[True], **options: Any) -> dose_response.DoseResponse: ...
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
) -> Estimate | dose_response.DoseResponse:
    """Estimate the effect of a treatment on an outcome, with an interval. No option is needed.

    A Gaussian process learns which covariates predict the outcome, CFD weights balance the groups on them,
    and the process corrects for the imbalance that is left. The interval allows for what it cannot correct.
    No row is dropped, and the table is not changed.

    Parameters
    ----------
    data : pandas or polars DataFrame, or dict of arrays
    treatment : column name
        Two or more groups. Of two, the larger value or the later ordered category is treated. With `target`
        it may be left out, and the result is then the outcome's mean there.
    outcome : column name, list of names, or values of shape (n,) or (n, k)
        Numbers or booleans. Several outcomes share one set of weights.
    covariates : column name or list of them
        All that may influence both the treatment and the outcome, measured before the treatment.
    instrument : column name, optional
        The effect is then the LATE: that on the rows whose treatment the instrument changes.
    estimand : {"ate", "att", "atc"}
        The effect on everyone, on the treated or on the controls.
    level : float
        The interval's nominal coverage.
    seed : int or None
        For the mini-batches, above 400 rows. The same call gives the same answer.
    measure : {"difference", "ratio", "odds_ratio"}
        How the groups' means are compared. The last two have their intervals made on the log scale.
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
        Take the rows of `target` as the population itself, so that they add no sampling error.
    focal, sample_weight, target, target_weight, missing, categorical, backend, device
        As for `balance`.
    scale : {"standardize", "minmax", "mahalanobis", None}
        As for `balance`. It matters little here, since each column's scale is learned.
    max_weight : float, optional
        Bounds the weights, but not the correction.
    solver : str
        As for `CFDWeights`. "low_rank" approximates the process too, and takes time linear in the rows.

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
    check_level(level)
    choose("scale", scale, SCALES)
    choose("fixed_target", fixed_target, (True, False))
    choose("missing_outcome", missing_outcome, ("raise", "weight"))
    choose("measure", measure, MEASURES)
    weighs_lost = missing_outcome == "weight"
    seed = as_seed(seed)
    device = study_device(device)
    if continuous:
        given = {
            "measure": measure != "difference",
            "missing_outcome": weighs_lost,
            "fixed_target": fixed_target,
        }
        refuse_for_dose({name: is_given or None for name, is_given in given.items()})
    elif at is not None:
        raise ValueError("at= names doses, so it needs continuous=True.")
    with noting_doubts() as doubts:
        study = read_study(
            data,
            treatment,
            covariates,
            instrument,
            estimand=estimand,
            focal=focal,
            missing=missing,
            categorical=categorical,
            sample_weight=sample_weight,
            target=target,
            target_weight=target_weight,
            continuous=continuous,
            by=by,
            is_survey=weighs_lost,
        )
        if weighs_lost:
            lost = np.any([np.isnan(each.values) for each in study.outcome_columns(outcome, "outcome")], 0)
            study = study.with_structure(study.strata, ~lost)
        study = study.knowing_strata()
        options: dict[str, Any] = {"max_weight": max_weight, "solver": solver, "backend": backend}
        options |= {"estimand": study.estimand, "focal": study.target_group, "continuous": continuous}
        untuned = CFDWeights(**options)
        weighting = Weighting.of(study, untuned, untuned, scale, False, device)
        result = None
        if continuous:
            doses = dose_response.choose_doses(study, at, reference)
            names, models = dose_response.learn(study, weighting, outcome, cluster, seed)
            fit = DoseFit._solved(study, _learned(study, weighting, models, options), None, seed)
            result = dose_response.respond(fit, names, models, *doses, level, augmented=True)
        question = Question(reference, fixed_target, measure, cluster, study.strata)
        found = result or _for_groups(
            study, weighting.arranged(study), outcome, question, options, float(level), seed
        )
    return replace(found, doubts=tuple(doubts))


def _for_groups(
    study: Study,
    weighting: Weighting,
    outcome: Any,
    question: Question,
    options: dict[str, Any],
    level: float,
    seed: int,
) -> Estimate:
    names, sample = weighting.analysis(study, outcome, question)
    check_sample(sample, needs_spread=True)
    warn_of_cells(sample)
    models = OutcomeProcesses.learn(sample, weighting.layer, seed)
    fit = BalanceFit._solved(study, _learned(study, weighting, models, options).arranged(study), None, seed)
    return _corrected(fit, sample, names, models, level, exact=options["solver"] != "low_rank")


def _learned(
    study: Study, weighting: Weighting, models: OutcomeProcesses | DoseProcesses, options: dict[str, Any]
) -> Weighting:
    """Energy weights, with the scales and the ridge that the processes call for."""
    before = weighting.tensor(study.masses())
    observed = models.observed
    points = weighting.x if weighting.target is None else torch.cat([weighting.x, weighting.target])
    gaps = before[:-1] - before[-1]
    if study.dose is not None:  # how the rows differ as the dose rises, and as it moves away from its middle
        gaps = torch.stack([weighting.z, weighting.z.abs()])
        gaps = before[0] * (gaps - gaps @ before[:1].T)
    scales = balancing_scales(models.processes, points, gaps.T)
    scales = (
        scales if study.dose is None else scales * len(scales) ** 0.5
    )  # as far apart as standardised columns
    ridge = balancing_ridge(
        models.processes, observed.sites, observed.groups if study.estimand == "ate" else 1
    )
    layer = CFDWeights(Rescaled("energy", scales), ridge=ridge, **options)
    return replace(weighting, method=layer, layer=layer)


def _corrected(
    fit: BalanceFit,
    sample: Sample,
    names: tuple[str, ...],
    models: OutcomeProcesses,
    level: float,
    exact: bool,
) -> Estimate:
    weights = fit._weighting.tensor(fit._weights)
    estimator = Estimator(sample, None)
    risks = is_risk(sample)
    masses = estimator.all_masses(weights)
    outcomes = slice(sample.outcomes)
    contrasts = slice(len(sample.contrast))
    corrected = models.correct(sample, masses, exact)
    means = torch.where(risks, corrected.means.clamp(0, 1), corrected.means)
    check_means(sample, names, means)
    check_reliability(estimator, weights, means, has_interval=True)
    verdict = corrected.judge(means, estimator.figures.slopes(means))
    _warn_of_thin_evidence(sample, names, verdict.freedom[:, contrasts])
    found = student_interval(estimator.figures(means), verdict, level)
    bounds = _bounds(sample, risks)
    found = allow_for_rare_events(found, estimator, names, masses, means, level)
    if sample.measure == "difference":
        found = replace(found, lower=found.lower.clip(*bounds), upper=found.upper.clip(*bounds))
    allowance = on_host((verdict.allowance / verdict.error).nan_to_num(0.0).square()[-1, contrasts])
    sources = fit._weighting.sources
    columns = corrected.columns
    own = {
        "fit": fit,
        "importance": covariate_importance(
            models.processes[outcomes], models.observed, models.columns(sample), sources
        ),
        "explained": plain(on_host(_explained(corrected))),
        "doubts": (),
        "_outcomes": OutcomeFit(
            models, columns.dual, exact, sample.contrast, bounds, on_host(_raw_means(sample)), allowance
        ),
    }
    return make_effect(
        Estimate,
        Reckoning(estimator, means, found, verdict, has_bias=False, is_student=True),
        gather_evidence(sample, columns.coefficients, corrected.residuals, means, sources),
        fit._study.estimand,
        names,
        own,
        inference="influence",
        level=level,
        outcome_model="Gaussian process",
        seed=fit._seed,
    )


def _bounds(sample: Sample, risks: Tensor) -> tuple[np.ndarray, np.ndarray]:
    own = risks[: sample.outcomes].cpu().numpy()
    return np.where(own, 0.0 if sample.groups == 1 else -1.0, -np.inf), np.where(own, 1.0, np.inf)


def _raw_means(sample: Sample) -> Tensor:
    """The groups' means (G, outcomes) under the sampling weights alone."""
    weights = (sample.cells >= 0) * (
        torch.ones_like(sample.values[:, 0]) if sample.sample_weight is None else sample.sample_weight
    )
    return Estimator(sample, None).masses(weights) @ sample.values[:, : sample.outcomes]


def _explained(corrected: Corrected) -> Tensor:
    sample, outcomes = corrected.sample, slice(corrected.sample.outcomes)
    centred = (sample.values[:, outcomes] - _raw_means(sample)[sample.group]) * (sample.cells >= 0)[:, None]
    missed = (corrected.residuals[:, outcomes].norm(dim=0) / centred.norm(dim=0)).square()
    return (1 - missed).nan_to_num(0.0).clamp(min=0)


def _warn_of_thin_evidence(sample: Sample, outcomes: tuple[str, ...], freedom: Tensor) -> None:
    rows, columns = sample.x.shape
    if columns >= rows:
        warn(
            f"The covariates make {columns:,} columns, for only {rows:,} rows, so no weights can balance "
            "them all. The interval holds if a few of them carry the confounding, and may be too short if "
            "many each carry a little. Leave out those that cannot be confounders."
        )
    freedom, column = freedom.amin((0, 1)).min(0)
    if freedom < _FEW_DEGREES and sample.cluster is None:
        warn(
            f"One or two rows carry most of the sampling error for {outcomes[int(column)]}, through a large "
            "weight or an extreme outcome. The interval is widened for it, but is rough. Check the outcome's "
            "largest values, and the largest weights in print(effect.fit)."
        )
