"""How far an estimate may be from the truth: its standard error, and any bias that was measured."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.slopes import Slopes
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.request import Request
from torchcfd.inference.scores import (
    Scores,
    as_coefficients,
    corrected_scores,
    influence_terms,
    weighted_scores,
)
from torchcfd.inference.variance import Variance, diagonal, variance_of
from torchcfd.outcomes.model import OutcomeFit


class Accuracy(NamedTuple):
    """The arrays are (S, F, O). Where the bias was measured, the scores are those of the corrected means."""

    scores: Scores
    variance: Variance
    std_error: np.ndarray  # of the estimate itself, apart from its `bias`
    bias: np.ndarray | None  # the estimate less the corrected one
    is_student: bool

    @property
    def degrees_of_freedom(self) -> np.ndarray:
        """Those that intervals use."""
        of_variance = self.variance.degrees_of_freedom
        return of_variance if self.is_student else np.full_like(of_variance, np.inf)


@torch.no_grad()
def assess(
    estimator: Estimator,
    fit: OutcomeFit | None,
    masses: Tensor,
    means: Tensor,
    slopes: Slopes,
    request: Request,
) -> Accuracy:
    """Assess the estimated `means`, at which the figures have these `slopes`."""
    sample = estimator.sample
    is_student = request.corrects or sample.cluster is not None or sample.dose is not None
    if fit is None or fit.correction is None or not (request.corrects or request.measures_bias):
        scores = weighted_scores(estimator, masses, slopes)
        variance = variance_of(sample, scores)
        return Accuracy(scores, variance, variance.std_error, None, is_student)

    scores = corrected_scores(sample, fit.correction, slopes)
    variance = variance_of(sample, scores)
    if request.corrects:
        return Accuracy(scores, variance, variance.std_error, None, is_student)
    std_error = variance.std_error
    if request.inference == "influence":
        std_error = _error_beside_bias(estimator, fit, masses, slopes, scores, variance)
    return Accuracy(
        scores, variance, std_error, on_host(slopes.times(means - fit.correction.means)), is_student
    )


def _error_beside_bias(
    estimator: Estimator, fit: OutcomeFit, masses: Tensor, slopes: Slopes, scores: Scores, variance: Variance
) -> np.ndarray:
    """The corrected estimate's standard error, but no less than that of the weights' own sandwich."""
    sample = estimator.sample
    correction = fit.correction
    assert correction is not None
    if sample.dose is not None:
        influence = influence_terms(sample, as_coefficients(masses), correction.residuals, correction.fitted)
        return np.fmax(variance.std_error, variance_of(sample, Scores(influence, slopes)).std_error)

    # A residual holds the model's posterior variance at its row, which the allowance for bias counts too.
    # A curve keeps both, since its weighted spline has few knots and so a bias that is less well known.
    scaled = correction.coefficients * correction.posterior_variances[:, None]
    counted_twice = scores.slopes.covariances(torch.einsum("nqk,nrk->qrk", scaled, correction.coefficients))
    net = np.maximum(variance.std_error**2 - on_host(diagonal(counted_twice)), variance.allowance**2)
    of_weights = weighted_scores(Estimator(sample, estimator.responses, fit.predictions), masses, slopes)
    return np.fmax(np.sqrt(net), variance_of(sample, of_weights).std_error)
