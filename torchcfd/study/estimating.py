"""The door for the user who wants an answer."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import as_seed, check_level
from torchcfd.checks.arrays import on_host
from torchcfd.inference.bias import student_interval
from torchcfd.inference.corrected import Corrected, OutcomeProcesses, Verdict
from torchcfd.inference.estimators import Estimator
from torchcfd.inference.events import allow_for_rare_events
from torchcfd.inference.fields import effect_fields, plain
from torchcfd.inference.inspection import check_reliability, check_sample, warn_of_cells
from torchcfd.inference.sample import Sample
from torchcfd.kernels import Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.balancing import balancing_ridge, balancing_scales, covariate_importance
from torchcfd.study.estimated import Estimate, OutcomeFit
from torchcfd.study.fit import BalanceFit
from torchcfd.study.weighting import Weighting
from torchcfd.support.devices import study_device
from torchcfd.support.scaling import SCALES
from torchcfd.support.warnings import noting_doubts, warn
from torchcfd.support.words import choose
from torchcfd.tables.study import Study, read_study

_FEW_DEGREES = 6


def estimate(
    data: Any,
    treatment: Hashable | None = None,
    outcome: Any = None,
    covariates: Hashable | Iterable[Hashable] | None = None,
    instrument: Hashable | None = None,
    *,
    estimand: str = "ate",
    level: float = 0.95,
    seed: int | None = 0,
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
) -> Estimate:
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
    reference : label, optional
        The group that the others are compared with, as for `BalanceFit.effect`.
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
    Estimate
        An `Effect`. Print it for a short report.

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
    seed, device = as_seed(seed), study_device(device)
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
        )
        options: dict[str, Any] = {"max_weight": max_weight, "solver": solver, "backend": backend}
        options |= {"estimand": study.estimand, "focal": study.target_group}
        untuned = CFDWeights(**options)
        weighting = Weighting.of(study, untuned, untuned, scale, False, device)
        names, sample = weighting.analysis(study, outcome, reference, fixed_target)
        check_sample(sample, needs_spread=True)
        warn_of_cells(sample)
        models = OutcomeProcesses.learn(sample, untuned, seed)
        layer = _layer(study, weighting, models, options)
        fit = BalanceFit._solved(study, replace(weighting, method=layer, layer=layer), None, seed)
        effect = _corrected(fit, sample, names, models, float(level), exact=solver != "low_rank")
    return replace(effect, doubts=tuple(doubts))


def _layer(
    study: Study, weighting: Weighting, models: OutcomeProcesses, options: dict[str, Any]
) -> CFDWeights:
    """Energy weights, with the scales and the ridge that the processes call for."""
    before, observed = weighting.tensor(study.masses()), models.observed
    scales = balancing_scales(models.processes, observed.points, (before[:-1] - before[-1]).T)
    terms = observed.groups if study.estimand == "ate" else 1
    ridge = balancing_ridge(models.processes, observed.group, terms)
    return CFDWeights(Rescaled("energy", scales), ridge=ridge, **options)


def _corrected(
    fit: BalanceFit,
    sample: Sample,
    names: tuple[str, ...],
    models: OutcomeProcesses,
    level: float,
    exact: bool,
) -> Estimate:
    weights, estimator = fit._weighting.tensor(fit._weights), Estimator(sample, None)
    is_risk = _is_risk(sample)
    masses, outcomes = estimator.masses(weights), slice(sample.outcomes)
    corrected = models.correct(sample, masses, exact)
    means = torch.where(is_risk, corrected.means.clamp(0, 1), corrected.means)
    differences = sample.contrast @ means
    effects, first_stage = estimator.effects(differences), differences[:, -1]
    check_reliability(estimator, weights, first_stage, has_interval=True)
    verdict = corrected.judge(effects, first_stage)
    _warn_of_thin_evidence(sample, names, verdict)
    found, bounds = student_interval(effects, verdict, level), _bounds(sample, is_risk)
    found = allow_for_rare_events(found, sample, names, masses, effects, first_stage, level)
    found = replace(found, lower=found.lower.clip(*bounds), upper=found.upper.clip(*bounds))
    allowance = on_host((verdict.allowance / verdict.error).nan_to_num(0.0).square())
    duals, columns = corrected.columns.dual, models.columns(sample)
    return Estimate(
        **effect_fields(sample, fit._study.estimand, names, effects, first_stage, found),
        inference="influence",
        level=level,
        outcome_model="Gaussian process",
        seed=fit._seed,
        fit=fit,
        means=dict(zip(fit._study.groups.labels, map(plain, on_host(means[:, outcomes])), strict=True)),
        importance=covariate_importance(
            models.processes[outcomes], models.observed, columns, fit._weighting.sources
        ),
        explained=plain(on_host(_explained(corrected))),
        doubts=(),
        _outcomes=OutcomeFit(
            models, duals, exact, sample.contrast, bounds, on_host(_raw_means(sample)), allowance
        ),
    )


def _is_risk(sample: Sample) -> Tensor:
    """Which columns are events, so that their means lie in [0, 1]. A LATE's ratio is left as it is."""
    return ((sample.values == 0) | (sample.values == 1)).all(0) & (not sample.instrumented)


def _bounds(sample: Sample, is_risk: Tensor) -> tuple[np.ndarray, np.ndarray]:
    risks = is_risk[: sample.outcomes].cpu().numpy()
    return np.where(risks, 0.0 if sample.groups == 1 else -1.0, -np.inf), np.where(risks, 1.0, np.inf)


def _raw_means(sample: Sample) -> Tensor:
    """The groups' means (G, outcomes) under the sampling weights alone."""
    weights = torch.ones_like(sample.values[:, 0]) if sample.sample_weight is None else sample.sample_weight
    return Estimator(sample, None).masses(weights) @ sample.values[:, : sample.outcomes]


def _explained(corrected: Corrected) -> Tensor:
    sample, outcomes = corrected.sample, slice(corrected.sample.outcomes)
    centred = sample.values[:, outcomes] - _raw_means(sample)[sample.group]
    missed = (corrected.residuals[:, outcomes].norm(dim=0) / centred.norm(dim=0)).square()
    return (1 - missed).nan_to_num(0.0).clamp(min=0)


def _warn_of_thin_evidence(sample: Sample, outcomes: tuple[str, ...], verdict: Verdict) -> None:
    rows, columns = sample.x.shape
    if columns >= rows:
        warn(
            f"The covariates make {columns:,} columns, for only {rows:,} rows, so no weights can balance "
            "them all. The interval holds if a few of them carry the confounding, and may be too short if "
            "many each carry a little. Leave out those that cannot be confounders."
        )
    freedom, column = verdict.freedom.amin(0).min(0)
    if freedom < _FEW_DEGREES:
        warn(
            f"One or two rows carry most of the sampling error for {outcomes[int(column)]}, through a large "
            "weight or an extreme outcome. The interval is widened for it, but is rough. Check the outcome's "
            "largest values, and the largest weights in print(effect.fit)."
        )
