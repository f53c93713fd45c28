"""From scores to the figures' standard errors, degrees of freedom and correlations."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.scores import Scores
from torchcfd.outcomes.process.clusters import by_cluster
from torchcfd.samples.sample import Sample
from torchcfd.support.distributions import sidak_level, simultaneous_level

_CHUNK_ENTRIES = 2**22
_MOST_MEANS = 2000  # beyond them, factoring their covariance for a band would take longer than the rest


class Variance(NamedTuple):
    """All but the last are (S, F, O)."""

    std_error: np.ndarray  # with the `allowance` in it
    allowance: np.ndarray  # the standard deviation of the bias that may be left
    degrees_of_freedom: np.ndarray
    covariances: np.ndarray  # (S, S, F, O): between the populations


def diagonal(covariances: Tensor) -> Tensor:
    """From (S, S, F, O) to the variances (S, F, O)."""
    return covariances.diagonal().permute(2, 0, 1)


def variance_of(sample: Sample, scores: Scores) -> Variance:
    slopes = scores.slopes
    figures = slopes.values.shape[:3].numel()
    chunks = by_cluster(scores.influence, sample.cluster).split(max(1, _CHUNK_ENTRIES // figures))
    sampling = torch.stack([torch.einsum("nsfo,ntfo->stfo", t, t) for t in map(slopes.times, chunks)]).sum(0)
    of_bias = torch.zeros_like(sampling) if scores.bias is None else slopes.covariances(scores.bias)
    allowance = diagonal(of_bias).clamp(min=0)
    total = diagonal(sampling) + allowance

    # Satterthwaite's rule gives n for n normal terms of one size, and few, but three at least, where a few
    # of the terms dominate.
    concentration = torch.stack([(t.square() / total).square().sum(0) for t in map(slopes.times, chunks)])
    degrees_of_freedom = (3 / concentration.sum(0)).nan_to_num(torch.inf, torch.inf)
    if sample.cluster is not None:
        degrees_of_freedom = torch.minimum(
            degrees_of_freedom, (_clusters_used(sample, scores) - 1).clamp(min=1)
        )
    return Variance(*map(on_host, (total.sqrt(), allowance.sqrt(), degrees_of_freedom, sampling + of_bias)))


def _clusters_used(sample: Sample, scores: Scores) -> Tensor:
    """How many clusters hold a row that each figure depends on, (S, F, O)."""
    holds = by_cluster(sample.in_group(), sample.cluster)  # (clusters, S, groups)
    depends = scores.slopes.values.abs().sum(4)  # (S, F, O, G)
    if sample.dose is not None:  # its rows are a single group
        depends = depends.sum(3, keepdim=True)
    return (torch.einsum("csg,sfog->csfo", holds, depends) > 0).sum(0)


def band_level(
    sample: Sample, scores: Scores, level: float, populations: slice, figures: slice, outcome: int | None
) -> float:
    """The pointwise level at which some figures' intervals all hold at once, with the chance `level`.

    They are those of one `outcome`, if each outcome is its own response; or with None, of all outcomes.
    """
    outcomes = slice(None) if outcome is None else slice(outcome, outcome + 1)
    slopes = scores.slopes.take(populations, figures, outcomes)
    count = slopes.values.shape[:3].numel()
    if count == 1:
        return level
    influence = scores.influence[:, populations, :, outcomes]
    if influence[0].numel() > _MOST_MEANS:
        return sidak_level(count, level)
    terms = by_cluster(influence, sample.cluster).flatten(1)
    covariance = terms.T @ terms
    if scores.bias is not None:
        blocks = scores.bias.reshape(*scores.influence.shape[1:3], *scores.influence.shape[1:])
        blocks = torch.diag_embed(blocks[populations, :, populations, :, outcomes])  # (S, G, S, G, K, K)
        covariance = covariance + blocks.permute(0, 1, 4, 2, 3, 5).reshape(covariance.shape)
    # Outcomes may differ in size by so much that the smaller would be lost in the rounding of the larger.
    sizes = covariance.diagonal().view(influence.shape[1:]).amax((0, 1)).clamp(min=1e-300).sqrt()
    sizes = sizes.expand(influence.shape[1:]).flatten()
    values, vectors = torch.linalg.eigh(covariance / sizes / sizes[:, None])
    root = sizes[:, None] * vectors * values.clamp(min=0).sqrt()
    loadings = slopes.times(root.T.unflatten(1, influence.shape[1:]))
    return simultaneous_level(loadings.flatten(1).T, level)
