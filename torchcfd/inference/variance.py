"""From scores to the figures' standard errors, degrees of freedom and correlations."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.scores import Scores
from torchcfd.outcomes.process.clusters import by_cluster
from torchcfd.support.distributions import sidak_level, simultaneous_level

_CHUNK_ENTRIES = 2**22
_MOST_MEANS = 2000  # beyond them, factoring their covariance for a band would take longer than the rest


class Clustered(Protocol):
    """What a variance needs to know of a `Sample`, or of a panel's units."""

    @property
    def cluster(self) -> Tensor | None: ...
    @property
    def crossed_cluster(self) -> Tensor | None: ...
    @property
    def cluster_ways(self) -> list[Tensor]: ...
    @property
    def dose(self) -> Any: ...
    def in_group(self) -> Tensor: ...


class Variance(NamedTuple):
    """All but the last are (S, F, O)."""

    std_error: np.ndarray  # with the `allowance` in it
    allowance: np.ndarray  # the standard deviation of the bias that may be left
    degrees_of_freedom: np.ndarray
    covariances: np.ndarray  # (S, S, F, O): between the populations


def diagonal(covariances: Tensor) -> Tensor:
    """From (S, S, F, O) to the variances (S, F, O)."""
    return covariances.diagonal().permute(2, 0, 1)


def _signed_sums(terms: Tensor, sample: Clustered) -> list[tuple[int, Tensor]]:
    """Independent sums of the points' terms, whose signed outer products add up to their covariance.

    With two ways to cluster, what both have counted is taken off (Cameron, Gelbach and Miller 2011).
    """
    if sample.cluster is None or sample.crossed_cluster is None:
        return [(1, by_cluster(terms, sample.cluster))]
    cell = (sample.cluster * len(sample.cluster) + sample.crossed_cluster).unique(return_inverse=True)[1]
    ways = (1, sample.cluster), (1, sample.crossed_cluster), (-1, cell)
    return [(sign, by_cluster(terms, way)) for sign, way in ways]


def _combined(variances: list[Tensor]) -> Tensor:
    """From those of the `_signed_sums`. A two-way variance may come out small by chance, or even negative,
    so it is at least either way's own (MacKinnon, Nielsen and Webb 2024).
    """
    if len(variances) == 1:
        return variances[0]
    main, crossed, shared = variances
    return torch.maximum(main + crossed - shared, torch.maximum(main, crossed))


def std_error_of_sum(terms: Tensor, sample: Clustered) -> Tensor:
    """Of the sum of the rows' terms (n, ...)."""
    return _combined([sums.square().sum(0) for _, sums in _signed_sums(terms, sample)]).sqrt()


def variance_of(sample: Clustered, scores: Scores) -> Variance:
    slopes = scores.slopes
    height = max(1, _CHUNK_ENTRIES // slopes.values.shape[:3].numel())
    signs, sums = zip(*_signed_sums(scores.influence, sample), strict=True)

    def added(function: Callable[[Tensor], Tensor], terms: Tensor) -> Tensor:
        return torch.stack([function(slopes.times(chunk)) for chunk in terms.split(height)]).sum(0)

    parts = [added(lambda t: torch.einsum("nsfo,ntfo->stfo", t, t), terms) for terms in sums]
    sampling = torch.stack([sign * part for sign, part in zip(signs, parts, strict=True)]).sum(0)
    diagonal(sampling).copy_(_combined([diagonal(part) for part in parts]))
    of_bias = torch.zeros_like(sampling) if scores.bias is None else slopes.covariances(scores.bias)
    allowance = diagonal(of_bias).clamp(min=0)
    total = diagonal(sampling) + allowance

    # Satterthwaite's rule gives n for n normal terms of one size, and few, but three at least, where a few
    # of the terms dominate.
    ways = sums[:2]
    concentration = sum(added(lambda t: (t.square() / total).square().sum(0), terms) for terms in ways)
    degrees_of_freedom = torch.nan_to_num(3 / concentration, torch.inf, torch.inf)  # type: ignore[arg-type]
    for way in sample.cluster_ways:
        used = _clusters_used(sample, way, scores)
        degrees_of_freedom = torch.minimum(degrees_of_freedom, (used - 1).clamp(min=1))
    return Variance(*map(on_host, (total.sqrt(), allowance.sqrt(), degrees_of_freedom, sampling + of_bias)))


def _clusters_used(sample: Clustered, cluster: Tensor, scores: Scores) -> Tensor:
    """How many clusters hold a row that each figure depends on, (S, F, O)."""
    holds = by_cluster(sample.in_group(), cluster)  # (clusters, S, groups)
    depends = scores.slopes.values.abs().sum(4)  # (S, F, O, G)
    if sample.dose is not None:  # its rows are a single group
        depends = depends.sum(3, keepdim=True)
    return (torch.einsum("csg,sfog->csfo", holds, depends) > 0).sum(0)


def covariance_of_means(sample: Clustered, scores: Scores, populations: slice, outcomes: slice) -> Tensor:
    """Of the errors in some means (S × G × K), with any bias."""
    influence = scores.influence[:, populations, :, outcomes]
    parts = [sign * terms.T @ terms for sign, terms in _signed_sums(influence.flatten(1), sample)]
    covariance = torch.stack(parts).sum(0)
    if scores.bias is not None:
        blocks = scores.bias.reshape(*scores.influence.shape[1:3], *scores.influence.shape[1:])
        blocks = torch.diag_embed(blocks[populations, :, populations, :, outcomes])  # (S, G, S, G, K, K)
        covariance = covariance + blocks.permute(0, 1, 4, 2, 3, 5).reshape(covariance.shape)
    return covariance


def band_level(
    sample: Clustered, scores: Scores, level: float, populations: slice, figures: slice, outcome: int | None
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
    covariance = covariance_of_means(sample, scores, populations, outcomes)
    # Outcomes may differ in size by so much that the smaller would be lost in the rounding of the larger.
    sizes = covariance.diagonal().abs().view(influence.shape[1:]).amax((0, 1)).clamp(min=1e-300).sqrt()
    sizes = sizes.expand(influence.shape[1:]).flatten()
    values, vectors = torch.linalg.eigh(covariance / sizes / sizes[:, None])
    root = sizes[:, None] * vectors * values.clamp(min=0).sqrt()
    loadings = slopes.times(root.T.unflatten(1, influence.shape[1:]))
    return simultaneous_level(loadings.flatten(1).T, level)
