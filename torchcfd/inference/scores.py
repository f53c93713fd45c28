"""Scores: each row's influence on the means, and the covariance of the bias that may be left in them.

Every standard error, band and test is computed from these, whatever the estimand and the outcome model.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfd.estimands.slopes import Slopes
from torchcfd.inference.estimator import Estimator
from torchcfd.outcomes.model import Correction, Predictions
from torchcfd.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class Scores:
    influence: Tensor  # (P, S, G, K). The rows of a fixed target have none, and are left out.
    slopes: Slopes  # of the estimand's figures, in the responses that `influence` and `bias` describe
    bias: Tensor | None = None  # (S × G, S × G, K), if the outcome model has a prior


def influence_terms(sample: Sample, coefficients: Tensor, residuals: Tensor, fitted: Tensor) -> Tensor:
    """Return cᵢ eᵢ + tᵢ (fᵢ − f̄), where t are each population's masses and f̄ is the mean of f under them.

    The coefficients c are (n, S × G, K or 1), the residuals e are (n, K), and the fitted f are (P, G, K).
    A target that is fixed has no sampling error, so the second term is left out.
    """
    masses = sample.population_masses
    if sample.target_is_fixed:
        terms = fitted.new_zeros(len(residuals), masses.shape[1], *fitted.shape[1:])
    else:
        terms = masses[..., None, None] * (fitted[:, None] - torch.tensordot(masses.T, fitted, 1))
    terms[: len(residuals)] += coefficients.unflatten(1, terms.shape[1:3]) * residuals[:, None, None]
    return terms


def as_coefficients(masses: Tensor) -> Tensor:
    """From (S, G, n) to (n, S × G, 1)."""
    return masses.flatten(0, 1).T[..., None]


def corrected_scores(sample: Sample, correction: Correction, slopes: Slopes) -> Scores:
    influence = influence_terms(sample, correction.coefficients, correction.residuals, correction.fitted)
    return Scores(influence, slopes.net_of_uptake(correction.initial_effects), correction.whole_bias())


@torch.no_grad()
def weighted_scores(estimator: Estimator, masses: Tensor, slopes: Slopes) -> Scores:
    """With the masses (S, G, n) taken as fixed. With no outcome model, the cells' means stand in."""
    sample = estimator.sample
    predictions = estimator.predictions or _cell_means(estimator, masses)
    residuals = predictions.residuals(sample, estimator.responses)
    if sample.cluster is not None and estimator.predictions is None:
        residuals = residuals * _leverage_factors(sample, masses)[:, None]
    fitted = predictions.of_points(sample)
    influence = influence_terms(sample, as_coefficients(masses), residuals, fitted)
    if not sample.balancer.normalized:  # nothing absorbs the residuals' weighted sum, so it varies too
        influence -= sample.population_masses[: len(influence), :, None, None] * (masses @ residuals)
    return Scores(influence, slopes)


def _masses_in_cells(sample: Sample, masses: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's cell, and its share of that cell's mass."""
    cell = sample.cells.clamp(min=0)
    of_rows = masses[-1].sum(0)
    totals = of_rows.new_zeros(len(sample.cell_names)).index_add_(0, cell, of_rows)
    return cell, of_rows / totals[cell].clamp(min=1e-300)


def _cell_means(estimator: Estimator, masses: Tensor) -> Predictions:
    sample = estimator.sample
    cell, shares = _masses_in_cells(sample, masses)
    means = shares.new_zeros(len(sample.cell_names), estimator.responses.shape[1])
    if sample.balancer.normalized:  # Horvitz–Thompson weights do not even balance a constant
        means.index_add_(0, cell, shares[:, None] * estimator.responses)
    return Predictions.at_points(means.unflatten(0, (-1, sample.groups))[sample.stratum], sample)


def _leverage_factors(sample: Sample, masses: Tensor) -> Tensor:
    """Undo how a cluster draws a mean toward itself by its share of the mass (Bell and McCaffrey 2002)."""
    cell, shares = _masses_in_cells(sample, masses)
    leverage = torch.zeros_like(shares)
    for way in sample.cluster_ways:
        pair = (way * len(sample.cell_names) + cell).unique(return_inverse=True)[1]
        leverage = leverage + torch.zeros_like(shares).index_add_(0, pair, shares)[pair]
    return (1 - leverage).clamp(min=0.01).rsqrt()
