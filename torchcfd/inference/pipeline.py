"""The one way from a sample to its figures and their intervals, which every public call takes.

    Sample → Estimand → outcome model → weights → Scores → intervals

It has two steps, `prepare` and `analyse`, because the caller supplies the weights in between: those that it
has already, or new ones that the fitted outcome model refines.
"""

import contextlib
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.choice import choose_estimand
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.inference.accuracy import Accuracy, assess
from torchcfd.inference.agreement import agree_on_seed
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.events import RareEvents
from torchcfd.inference.guards import check_cell_sizes, guard_accuracy, guard_sample, guard_weights
from torchcfd.inference.intervals import Interval, allow_for_bias, wald_interval
from torchcfd.inference.misfit import warn_of_misfit
from torchcfd.inference.request import Request
from torchcfd.inference.resampling import Resampled, Resampler
from torchcfd.inference.variance import Clustered, band_level, variance_of
from torchcfd.outcomes.gaussian_process import GaussianProcess
from torchcfd.outcomes.model import FittedModel, OutcomeFit, Training
from torchcfd.results.significance import at_level
from torchcfd.samples.masses import treatment_masses
from torchcfd.samples.sample import Sample
from torchcfd.support.devices import no_autocast
from torchcfd.support.distributions import critical_value, sidak_level
from torchcfd.support.ranks import ALONE, Ranks
from torchcfd.support.warnings import ignoring_doubts


@dataclass(frozen=True, eq=False)
class Plan:
    """All of an analysis that comes before the weights."""

    sample: Sample
    estimand: Estimand
    request: Request
    responses: Tensor  # (n, K), with any gradient
    model: FittedModel | None
    subsample_sizes: list[int]
    seed: int
    ranks: Ranks


class Uncertainty(NamedTuple):
    accuracy: Accuracy
    interval: Interval
    band: Interval
    band_levels: np.ndarray  # (S, 1, O): the pointwise level of the band
    resampled: Resampled | None
    has_rare_events: bool


@dataclass(frozen=True, eq=False)
class Analysis:
    plan: Plan
    fit: OutcomeFit | None
    masses: Tensor  # (S, G, n)
    means: Tensor  # (S, G, K)
    figures: Tensor  # (S, F, O), with any gradient
    uncertainty: Uncertainty | None


@no_autocast()
def prepare(
    sample: Sample, question: Question, request: Request, ranks: Ranks = ALONE, own: Sample | None = None
) -> Plan:
    """State the estimand, check that the sample can carry it, and fit the outcome model.

    Where the ranks share out the rows, the model is fitted to this rank's `own`.
    """
    with ranks.together():
        estimand = choose_estimand(sample, question)
        guard_sample(sample, request)
        sizes = request.subsample_sizes(sample)
    seed = agree_on_seed(ranks, sample, question, request, sizes)

    model = request.model
    # Only CFD weights have their bias measured. A comparison method makes no claim to balance distributions.
    if model is None and request.measures_bias and sample.balancer.kernel is not None:
        model = GaussianProcess(is_random=estimand.is_curve)
    responses = estimand.all_responses(sample)
    with ranks.together():
        training = Training(sample, responses.detach(), seed, request.folds)
        if own is not None:
            own = own.with_spline_of(sample)
            check_cell_sizes(own, request)
            training = training._replace(sample=own, responses=estimand.all_responses(own))
        fitted = None if model is None else model.fit(training)
    return Plan(sample, estimand, request, responses, fitted, sizes, seed, ranks)


@no_autocast()
def analyse(plan: Plan, weights: Tensor, weights_are_fixed: bool = False) -> Analysis:
    """Estimate the figures under these weights (n,). Unless they are fixed, each draw solves for its own."""
    sample = plan.sample
    request = plan.request
    outcomes = len(sample.outcome_names)
    with plan.ranks.together():
        masses = treatment_masses(sample, weights, of_residuals=request.corrects)
        fit = None if plan.model is None else plan.model.given(masses.detach())
        estimator = Estimator(sample, plan.responses, fit.predictions if fit and request.augments else None)
        means = _corrected_means(plan, fit) if request.corrects else estimator.means(masses)
        estimand = plan.estimand.where_defined(
            sample, plan.estimand.treatment_means(means.detach(), outcomes)
        )
        plan = replace(plan, estimand=estimand)
        estimand.check_means(sample, estimand.treatment_means(means.detach(), outcomes))
        figures = estimand.figures(means, outcomes)

        weights = weights.detach()
        masses = masses.detach()
        means = means.detach()
        guard_weights(estimator, estimand, weights, means, request)
        if request.inference is None:
            return Analysis(plan, fit, masses, means, figures, None)
        accuracy = assess(estimator, fit, masses, means, estimand.slopes(means, outcomes), request)
        guard_accuracy(sample, estimand, weights, accuracy, request)
        if fit is not None:
            warn_of_misfit(estimator, estimand, fit, masses, accuracy)

    resampled = None
    if request.resamples:
        fixed_weights = weights if weights_are_fixed else None
        resampler = Resampler(estimator, estimand, means, fixed_weights, request.draws, plan.seed, plan.ranks)
        resampled = resampler.resample(request, plan.subsample_sizes, check_drift=accuracy.bias is None)
        resampled = _with_crossed_clusters(resampled, sample, accuracy, request.level)
    # Whoever imputed the outcomes has warned of few events, in words that suit them.
    with contextlib.nullcontext() if sample.seen_outcomes is None else ignoring_doubts():
        rare_events = RareEvents.find(sample, estimand, masses, means)
    if request.is_classical:
        rare_events = replace(rare_events, cases=[])
    uncertainty = uncertainty_of(plan, sample, on_host(figures), accuracy, resampled, rare_events)
    return Analysis(plan, fit, masses, means, figures, uncertainty)


def _with_crossed_clusters(
    resampled: Resampled, sample: Sample, accuracy: Accuracy, level: float
) -> Resampled:
    """Draws keep only the main clusters whole. A second way stretches their interval as it does Wald's."""
    if sample.crossed_cluster is None:
        return resampled
    two_way = accuracy.variance
    one_way = variance_of(replace(sample, crossed_cluster=None), accuracy.scores)
    factor = np.fmax(two_way.std_error / one_way.std_error.clip(min=1e-300), 1)
    reach = [critical_value(level, variance.degrees_of_freedom) for variance in (two_way, one_way)]
    lower, upper, std_error = resampled.interval
    further = (factor * np.fmax(reach[0] / reach[1], 1) - 1) * (upper - lower) / 2
    return resampled._replace(interval=Interval(lower - further, upper + further, factor * std_error))


def _corrected_means(plan: Plan, fit: OutcomeFit | None) -> Tensor:
    assert fit is not None and fit.correction is not None
    means = fit.correction.means
    if plan.estimand.is_curve or plan.estimand.has_uptake:  # a spline's coefficients may lie anywhere
        return means
    is_risk = ((plan.responses == 0) | (plan.responses == 1)).all(0)
    return torch.where(is_risk, means.clamp(0, 1), means)


def uncertainty_of(
    plan: Plan,
    rows: Clustered,
    estimate: np.ndarray,
    accuracy: Accuracy,
    resampled: Resampled | None,
    rare_events: RareEvents,
) -> Uncertainty:
    """The intervals and the band. The `rows` are those that the scores run over."""
    request = plan.request

    def interval_at(levels: np.ndarray, level_of_events: Any) -> Interval:
        if resampled is None:
            interval = wald_interval(estimate, accuracy, levels)
        else:  # the draws are too few to give the far quantiles that a band needs
            lower, upper, std_error = resampled.interval
            ends = at_level(estimate, lower, upper, request.level, levels, accuracy.degrees_of_freedom)
            interval = Interval(*ends, std_error)
        if request.subsamples and accuracy.bias is not None:
            interval = allow_for_bias(interval, estimate, accuracy, levels)
        return rare_events.widened(
            interval, np.maximum(levels, level_of_events), request.inference == "paper"
        )

    band_levels = band_levels_of(plan, rows, accuracy)
    interval = interval_at(np.full_like(band_levels, request.level), request.level)
    band = interval_at(band_levels, _band_levels_of_events(plan, estimate)).widened(interval)
    return Uncertainty(accuracy, interval, band, band_levels, resampled, bool(rare_events.cases))


def _band_levels_of_events(plan: Plan, estimate: np.ndarray) -> np.ndarray:
    """A few events say nothing of the figures' correlations, so their score intervals take Šidák's level."""
    populations, figures, outcomes = estimate[:, plan.estimand.main_figures].shape
    # A curve has no more freedom than its spline, and each outcome's has a band of its own.
    count = min(figures, plan.sample.width) if plan.estimand.is_curve else figures * outcomes
    counts = np.append(np.full(populations - 1, count * (populations - 1)), count)
    return sidak_level(counts, plan.request.level)[:, None, None]


def band_levels_of(plan: Plan, rows: Clustered, accuracy: Accuracy) -> np.ndarray:
    """The levels of `by` share a band, and the whole has its own. So has each outcome's curve."""
    sample = plan.sample
    populations, _, outcomes = accuracy.std_error.shape
    levels = np.empty((populations, 1, outcomes))
    for shared in [slice(-1, None)] + [slice(-1)] * (sample.levels is not None):
        for outcome in range(outcomes) if plan.estimand.is_curve else [None]:
            levels[shared, :, slice(None) if outcome is None else outcome] = band_level(
                rows, accuracy.scores, plan.request.level, shared, plan.estimand.main_figures, outcome
            )
    return levels
