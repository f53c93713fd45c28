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
from torchcfd.inference.guards import guard_accuracy
from torchcfd.inference.pipeline import Analysis, uncertainty_of
from torchcfd.inference.reporting import make_effect
from torchcfd.inference.scores import Scores
from torchcfd.inference.variance import variance_of
from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import regress, with_intercept
from torchcfd.outcomes.learners.task import Task
from torchcfd.outcomes.model import Correction, FittedCorrector
from torchcfd.outcomes.process.basis import Basis
from torchcfd.results.effect import Effect
from torchcfd.samples.sample import Sample
from torchcfd.support.devices import no_autocast
from torchcfd.support.warnings import noting_doubts, withholding_doubts

_RIDGE = 0.05  # in rows
# A difference from a heap rests on the few doses next to it, where the process alone would smooth too much.
_PIECES_OF_DIFFERENCE = 3
_ADDED_EVENTS = 2  # as in Agresti and Coull's interval


def _expected_dose(sample: Sample, points: Tensor) -> tuple[Tensor, Tensor, float]:
    """Return the standardised dose (n,), its linear prediction from the points, and its unit."""
    assert sample.dose is not None
    dose = on_host(sample.dose.values)
    likelihood = Likelihood.normal(dose)
    task = Task(standardised(Basis.of(points), points), likelihood.standardised(dose), None, likelihood)
    expected = with_intercept(task.columns) @ regress(task).values
    return points.new_tensor(task.y), points.new_tensor(expected), likelihood.unit


def _residual_masses(sample: Sample, points: Tensor, loadings: Tensor, pieces: int) -> Tensor:
    """The smallest masses (n, S) that give the slope exactly for a few functions (a Riesz regression).

    Those are a spline of the dose with so many `pieces`, and a quadratic in the dose and its expected value.
    """
    dose, expected, unit = _expected_dose(sample, points)
    coarse = sample.spline.coarser(pieces, loadings)
    values = torch.column_stack([sample.treatment @ coarse, expected, expected.square(), dose * expected])
    slopes = torch.column_stack([loadings @ coarse, 0 * expected, 0 * expected, expected / unit])
    by_population = []
    for target in sample.population_masses.T[: None if sample.levels is None else -1]:
        shares = target * (sample.cells >= 0)
        weighted = (shares / shares.sum())[:, None] * values
        moments = values.T @ weighted
        moments.diagonal().add_(_RIDGE / shares.count_nonzero())
        by_population.append(
            weighted @ torch.cholesky_solve((target @ slopes)[:, None], torch.linalg.cholesky(moments))
        )
    masses = torch.cat(by_population, 1)
    if sample.levels is None:
        return masses
    of_whole = masses @ (sample.target_masses @ sample.in_population[:, :-1].double())
    return torch.column_stack([masses, of_whole])


def _unseen_noise(sample: Sample, correction: Correction) -> Tensor:
    """What the variances (S, S, O) lack if large coefficients happen to meet small residuals."""
    squares = correction.residuals.square()
    typical = squares[sample.with_outcome].mean(0)
    lacking = torch.einsum("nsk,nk->ks", correction.coefficients.square(), typical - squares)
    return lacking.clamp(min=0).diag_embed().permute(1, 2, 0)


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
    pieces = 1 if steps.is_derivative else _PIECES_OF_DIFFERENCE
    masses = _residual_masses(sample, model.refinement().beside(sample.regressors), loadings, pieces)
    correction = model.functionals(masses, loadings[..., None] * populations[:, None])

    of_rows = torch.einsum("ng,ngk->nk", loadings, correction.fitted)
    influence = correction.coefficients * correction.residuals[:, None]
    if not sample.target_is_fixed:
        influence = influence + populations[..., None] * (of_rows[:, None] - populations.T @ of_rows)
    bias = correction.whole_bias() + _unseen_noise(sample, correction)
    if curve.uncertainty.has_rare_events:
        bias = bias + _unseen_events(sample, correction.coefficients)

    outcomes = len(sample.outcome_names)
    means = correction.means[:, None]
    scores = Scores(influence[:, :, None], estimand.slopes(means, outcomes), bias)
    variance = variance_of(sample, scores)
    accuracy = Accuracy(scores, variance, variance.std_error, None, is_student=True)
    # These doubts concern the slope alone, so only its own report shows them.
    with withholding_doubts(), noting_doubts(doubts) as own_doubts:
        guard_accuracy(sample, estimand, masses[:, -1], accuracy, replace(curve.plan.request, corrects=True))
    plan = replace(curve.plan, estimand=estimand, responses=curve.plan.responses[:, :0])
    figures = estimand.figures(means, outcomes)
    uncertainty = uncertainty_of(
        plan, sample, on_host(figures), accuracy, None, RareEvents(estimand, means, [])
    )
    analysis = Analysis(plan, None, masses.T[:, None], means, figures, uncertainty)
    return make_effect(Effect, analysis, own_doubts, shares, _comments=(steps.words,))
