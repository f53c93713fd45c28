"""Sandwich variances: each row's term in the error of the means, summed within clusters."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.inference.estimators import Estimator, Predictions
from torchcfd.inference.measures import Slopes
from torchcfd.inference.sample import Sample


class Verdict(NamedTuple):
    """What is known of the figures' errors. All but the last are (S, C + G, outcomes)."""

    shift: Tensor  # the figure less the corrected one
    error: Tensor  # the corrected figure's standard error, with `allowance` in it
    allowance: Tensor  # the standard deviation of the bias that even it has left
    freedom: Tensor  # the degrees of freedom of `error`
    net: Tensor  # `error`, less what the residuals and the allowance both count
    covariances: Tensor  # (S, S, C + G, outcomes): between the populations


def row_terms(
    coefficients: Tensor, residuals: Tensor, aims: Tensor, fitted: Tensor, fixed_target: bool
) -> Tensor:
    """Return c_i e_i + t_i (f_i − f̄), as (P, S, G, K).

    c is (n, S × G, K or 1), e is (n, K), the targets' masses t are (P, S), and the regressions f are (P, G,
    K).
    """
    terms = aims[..., None, None] * (fitted[:, None] - torch.tensordot(aims.T, fitted, 1))
    terms = terms[: len(residuals)] if fixed_target else terms
    terms[: len(residuals)] += coefficients.unflatten(1, terms.shape[1:3]) * residuals[:, None, None]
    return terms


def by_cluster(terms: Tensor, cluster: Tensor | None) -> Tensor:
    """The rows of a target, which come last, stay apart."""
    if cluster is None:
        return terms
    sums = terms.new_zeros(int(cluster.max()) + 1, *terms.shape[1:]).index_add_(
        0, cluster, terms[: len(cluster)]
    )
    return torch.cat([sums, terms[len(cluster) :]])


def satterthwaite(terms: Tensor, variance: Tensor) -> Tensor:
    """It gives n for n normal terms of one size, and few where a few dominate; three at least."""
    return (3 / (terms.square() / variance).square().sum(0)).nan_to_num(torch.inf, torch.inf)


def weigh(sample: Sample, slopes: Slopes, terms: Tensor, bias: Tensor | None = None) -> Verdict:
    """Add up the `row_terms`, and the covariance (Q, Q, K) of any bias. The verdict has no shift."""
    terms = slopes.times(by_cluster(terms, sample.cluster))
    covariances = torch.einsum("nsro,ntro->stro", terms, terms)
    unseen = torch.zeros_like(covariances) if bias is None else slopes.covariances(bias)
    sampling, allowance = (each.diagonal().permute(2, 0, 1).clamp(min=0) for each in (covariances, unseen))
    freedom = satterthwaite(terms, sampling + allowance)
    if sample.cluster is not None:
        holds = by_cluster(sample.cell_members(), sample.cluster)  # (clusters, S, G)
        used = torch.einsum("csg,srgo->csro", holds, slopes.own.abs()) > 0
        freedom = torch.minimum(freedom, (used.sum(0) - 1).clamp(min=1))
    error = (sampling + allowance).sqrt()
    return Verdict(torch.zeros_like(error), error, allowance.sqrt(), freedom, error, covariances + unseen)


@torch.no_grad()
def sandwich(estimator: Estimator, weights: Tensor, slopes: Slopes) -> Verdict:
    """With the weights taken as fixed. With no outcome model, the regressions are each cell's mean."""
    sample = estimator.sample
    masses = estimator.all_masses(weights)
    predictions = estimator.predictions or _constants(sample, weights)
    residuals = predictions.residuals(sample.values, sample.group)
    if sample.cluster is not None and estimator.predictions is None:
        residuals = residuals * _leverage_factors(sample, weights)[:, None]
    fitted = predictions.rows if sample.target is None else torch.cat([predictions.rows, predictions.target])
    terms = row_terms(masses.flatten(0, 1).T[..., None], residuals, sample.aims, fitted, sample.fixed_target)
    if not sample.normalized:  # the residuals' weighted sum is part of the estimate, since nothing absorbs it
        terms -= sample.aims[: len(terms), :, None, None] * (masses @ residuals)
    return weigh(sample, slopes, terms)


def _cell_masses(sample: Sample, weights: Tensor) -> tuple[Tensor, Tensor]:
    cell = sample.cells.clamp(min=0)
    totals = weights.new_zeros(len(sample.cell_names)).index_add_(0, cell, weights)
    return cell, weights / totals[cell].clamp(min=1e-300)


def _constants(sample: Sample, weights: Tensor) -> Predictions:
    cell, masses = _cell_masses(sample, weights)
    values = sample.values
    means = values.new_zeros(len(sample.cell_names), values.shape[1])
    if sample.normalized:  # Horvitz-Thompson weights do not even balance a constant
        means.index_add_(0, cell, masses[:, None] * values)
    fitted = means.unflatten(0, (-1, sample.groups))[sample.stratum]
    return Predictions(fitted[: len(values)], fitted if sample.target is None else fitted[len(values) :])


def _leverage_factors(sample: Sample, weights: Tensor) -> Tensor:
    """Undo how a cluster draws a mean toward itself by its share of the mass (Bell and McCaffrey 2002)."""
    assert sample.cluster is not None
    cell, masses = _cell_masses(sample, weights)
    pair = (sample.cluster * len(sample.cell_names) + cell).unique(return_inverse=True)[1]
    return (1 - torch.zeros_like(masses).index_add_(0, pair, masses)[pair]).clamp(min=0.01).rsqrt()


@torch.no_grad()
def fixed_weight_error(estimator: Estimator, weights: Tensor) -> Tensor:
    """The differences' standard errors, (S, C, K), if the weights had been given in advance."""
    sample = estimator.sample
    masses = estimator.all_masses(weights)
    centred = estimator.values - (masses @ estimator.values)[:, sample.group]
    terms = (sample.contrast @ masses)[..., None] * centred[:, None]
    return by_cluster(terms.movedim(2, 0), sample.cluster).norm(dim=0)
