"""A curve's average slope, from the outcome model that corrected the curve."""

from collections.abc import Iterable
from dataclasses import replace

import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.dose_slope import DoseSlope, steps_of
from torchcfd.estimands.estimand import Question
from torchcfd.inference.accuracy import Accuracy
from torchcfd.inference.events import RareEvents
from torchcfd.inference.pipeline import Analysis, uncertainty_of
from torchcfd.inference.reporting import make_effect
from torchcfd.inference.scores import Scores
from torchcfd.inference.variance import variance_of
from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import regress, with_intercept
from torchcfd.outcomes.learners.task import Task
from torchcfd.outcomes.model import FittedCorrector
from torchcfd.outcomes.process.basis import Basis
from torchcfd.results.effect import Effect
from torchcfd.samples.sample import Sample
from torchcfd.support.devices import no_autocast

_LEAST_VARIANCE = 0.01  # of the dose, that the covariates are taken to leave
_ADDED_EVENTS = 2  # as in Agresti and Coull's interval


def _residual_masses(sample: Sample, points: Tensor) -> Tensor:
    """Masses (n, S) whose product with an outcome is its slope in what the `points` leave of the dose."""
    assert sample.dose is not None
    dose = on_host(sample.dose.values)
    likelihood = Likelihood.normal(dose)
    task = Task(standardised(Basis.of(points), points), likelihood.standardised(dose), None, likelihood)
    left = points.new_tensor(task.y - with_intercept(task.columns) @ regress(task).values)[:, None]
    shares = sample.population_masses * (sample.cells >= 0)[:, None]
    shares = shares / shares.sum(0)
    left = left - (shares * left).sum(0)
    return shares * left / ((shares * left.square()).sum(0).clamp(min=_LEAST_VARIANCE) * likelihood.unit)


def _unseen_events(sample: Sample, coefficients: Tensor) -> Tensor:
    """The covariance (S, S, O) from a few more events. Where they are rare, the residuals show too little."""
    outcomes = sample.outcomes[sample.with_outcome].detach()
    sizes = outcomes.amax(0) - outcomes.amin(0)
    variances = torch.where(sizes > 0, sizes, 1.0).square() * _ADDED_EVENTS / len(outcomes)
    is_rare = 2 * (outcomes == outcomes.sort(0).values[len(outcomes) // 2]).sum(0) > len(outcomes)
    return torch.einsum("nsk,ntk->stk", coefficients, coefficients) * variances * is_rare


@no_autocast()
@torch.no_grad()
def average_slope(
    curve: Analysis, model: FittedCorrector, doubts: Iterable[str], shares: dict[str, float]
) -> Effect:
    sample = model.training.sample
    assert curve.uncertainty is not None
    estimand = DoseSlope.of(sample, Question())
    steps = steps_of(sample)
    loadings = estimand.loadings(sample, steps)
    populations = sample.population_masses
    masses = _residual_masses(sample, model.refinement().beside(sample.regressors))
    correction = model.functionals(masses, loadings[..., None] * populations[:, None])

    of_rows = torch.einsum("ng,ngk->nk", loadings, correction.fitted)
    influence = correction.coefficients * correction.residuals[:, None]
    if not sample.target_is_fixed:
        influence = influence + populations[..., None] * (of_rows[:, None] - populations.T @ of_rows)
    bias = correction.whole_bias()
    if curve.uncertainty.has_rare_events:
        bias = bias + _unseen_events(sample, correction.coefficients)

    outcomes = len(sample.outcome_names)
    means = correction.means[:, None]
    scores = Scores(influence[:, :, None], estimand.slopes(means, outcomes), bias)
    variance = variance_of(sample, scores)
    accuracy = Accuracy(scores, variance, variance.std_error, None, is_student=True)
    plan = replace(curve.plan, estimand=estimand, responses=curve.plan.responses[:, :0])
    figures = estimand.figures(means, outcomes)
    uncertainty = uncertainty_of(
        plan, sample, on_host(figures), accuracy, None, RareEvents(estimand, means, [])
    )
    analysis = Analysis(plan, None, masses.T[:, None], means, figures, uncertainty)
    return make_effect(Effect, analysis, doubts, shares, _comments=(steps.words,))
