"""Checks of the outcome model that do not rest on its prior.

An interval allows only for the bias that the model thinks possible. If the outcome follows a pattern that the
model cannot learn, such as a rule on several covariates, that pattern stays in its residuals. Boosted trees
can find it there, and if the rows are still unbalanced in it, the estimate is off by that imbalance.

Where trees are among the outcome models already, the check is whether the learners had enough rows.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.estimands.slopes import Slopes
from torchcfd.inference.accuracy import Accuracy
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.scores import Scores, as_coefficients
from torchcfd.inference.variance import diagonal, variance_of
from torchcfd.outcomes.model import OutcomeFit
from torchcfd.outcomes.trees import can_find_pattern, missed_pattern
from torchcfd.outcomes.uptake import without_uptake
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn

_TOLERATED_SHIFT = 0.5  # in standard errors of the estimate. The trees see only a part of the bias.
_CHANCE_SHIFT = 3.0  # in standard errors of the shift itself
_TOLERATED_UNLEARNED = 2.0  # in standard errors of sampling


class _Model(NamedTuple):
    """The outcome model behind an interval, with the responses as that interval's scores have them."""

    predictions: Tensor  # (P, K), averaged over the treatments, and out of fold at the rows
    residuals: Tensor  # (n, K)
    coefficients: Tensor  # (n, S × G, K or 1): of each row's response in each mean


@torch.no_grad()
def warn_of_misfit(
    estimator: Estimator, estimand: Estimand, fit: OutcomeFit, masses: Tensor, accuracy: Accuracy
) -> None:
    sample = estimator.sample
    if fit.correction is not None and fit.correction.unlearned is not None:
        warn_of_slow_learning(sample, estimand, fit.correction.unlearned.covariance(), accuracy)
        return
    if not can_find_pattern(sample):
        return
    model = _model(estimator, fit, masses, accuracy)
    pattern = missed_pattern(sample, model.predictions, model.residuals)
    if not pattern.any():
        return
    shift, chance = _shift(sample, model.coefficients, accuracy.scores.slopes, pattern)
    ratios = np.abs(shift) / accuracy.variance.std_error.clip(min=1e-300)
    ratios = np.where(np.abs(shift) > _CHANCE_SHIFT * chance, ratios, 0.0)[:, estimand.main_figures]
    shift = shift[:, estimand.main_figures]
    place = np.unravel_index(ratios.argmax(), ratios.shape)
    if not ratios[place] > _TOLERATED_SHIFT:
        return

    population, figure, outcome = place
    warn(
        f"Boosted trees find a pattern in {sample.outcome_names[outcome]} that the outcome model has missed, "
        "and the weights do not balance it. It shifts the estimate "
        f"({_figure_name(sample, estimand, int(population), int(figure))}) by about {shift[place]:.2g}"
        f"{' on the log scale' * estimand.is_logged}, or {ratios[place]:.1f} times its standard error. The "
        "whole bias may be several times that, so the interval is too short. Use torchcfd.estimate with its "
        "default outcome_model, or add as covariates any rules that decide the treatment."
    )


def _figure_name(sample: Sample, estimand: Estimand, population: int, figure: int) -> str:
    which = estimand.contrast_names[figure]
    if estimand.is_curve:
        which = f"at a dose of {estimand.mean_labels[figure]:.4g}"
    return which + sample.population_names[population]


def warn_of_slow_learning(sample: Sample, estimand: Estimand, unlearned: Tensor, accuracy: Accuracy) -> None:
    variances = on_host(diagonal(accuracy.scores.slopes.covariances(unlearned))).clip(min=0)
    others = (accuracy.variance.std_error**2 - variances).clip(min=1e-300)
    ratios = np.sqrt(variances / others)[:, estimand.main_figures]
    population, figure, outcome = np.unravel_index(ratios.argmax(), ratios.shape)
    if ratios.max() > _TOLERATED_UNLEARNED:
        warn(
            f"The confounding of {sample.outcome_names[outcome]} is hard to learn from so few rows: the "
            f"estimate ({_figure_name(sample, estimand, int(population), int(figure))}) still moves as the "
            f"outcome models get more of them. The interval is {np.hypot(1, ratios.max()):.1f} times as long "
            "for it, but is rough. If you know of rules or thresholds that decide the treatment, add them as "
            "covariates."
        )


def _model(estimator: Estimator, fit: OutcomeFit, masses: Tensor, accuracy: Accuracy) -> _Model:
    sample = estimator.sample
    predictions = fit.predictions.of_points(sample)
    correction = fit.correction
    if correction is None or accuracy.scores.bias is None:
        residuals = fit.predictions.residuals(sample, estimator.responses) * (sample.cells >= 0)[:, None]
        return _Model(predictions.mean(1), residuals, as_coefficients(masses))
    predictions = without_uptake(predictions, correction.initial_effects)
    return _Model(predictions.mean(1), correction.residuals, correction.coefficients)


def _shift(
    sample: Sample, coefficients: Tensor, slopes: Slopes, pattern: Tensor
) -> tuple[np.ndarray, np.ndarray]:
    """The figures' errors (S, F, O) if the responses were the pattern (P, K), and their size by chance."""
    terms = (coefficients * pattern[: len(sample.x), None]).unflatten(1, (-1, sample.width))
    in_target = sample.population_masses.T @ pattern
    chance = variance_of(sample, Scores(terms, slopes)).std_error
    return on_host(slopes.times(terms.sum(0) - in_target[:, None])), chance
