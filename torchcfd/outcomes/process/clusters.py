"""Residuals from fits that leave out a whole cluster, and sums over clusters."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcfd.outcomes.process.regression import cholesky
from torchcfd.outcomes.process.systems import Dense, LowRank

_ROWS = 2048  # in a batch of clusters


def by_cluster(terms: Tensor, cluster: Tensor | None) -> Tensor:
    """Sum the rows' terms in each cluster. The rows of a target, which come last, stay apart."""
    if cluster is None:
        return terms
    sums = terms.new_zeros(int(cluster.max()) + 1, *terms.shape[1:])
    return torch.cat([sums.index_add_(0, cluster, terms[: len(cluster)]), terms[len(cluster) :]])


def members(cluster: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rows (B, L) of each set (B, m) of clusters, and a mask that is false on the padding."""
    sizes = torch.bincount(cluster)
    order = cluster.argsort(stable=True)
    ends = sizes[chosen].cumsum(1)
    places = torch.arange(int(ends.max()), device=cluster.device).repeat(len(chosen), 1)
    real = places < ends[:, -1:]
    places = places * real
    which = torch.searchsorted(ends, places, right=True)
    return order[sizes.cumsum(0)[chosen.gather(1, which)] + places - ends.gather(1, which)], real


def _batches(cluster: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the `members` of batches of clusters. Clusters of similar size go together, to save padding."""
    sizes = torch.bincount(cluster)
    classes = sizes.double().log2().ceil()
    for size in classes[sizes > 0].unique().tolist():
        rows, real = members(cluster, (classes == size).nonzero())
        height = max(1, _ROWS // rows.shape[1])
        yield from zip(rows.split(height), real.split(height), strict=True)


def _solved(blocks: Tensor, real: Tensor, rhs: Tensor) -> Tensor:
    blocks = blocks * (real[:, None] & real[..., None]) + torch.diag_embed(~real)
    return torch.cholesky_solve(rhs[..., None], cholesky(blocks))[..., 0]


def _left_out(system: Dense | LowRank, rows: Tensor, real: Tensor, dual: Tensor) -> Tensor:
    """A cluster's held-out residuals r solve B r = α, for its block B of A⁻¹ and its part α of A⁻¹y."""
    if isinstance(system, Dense):
        return _solved(system.inverse[rows[..., None], rows[:, None]], real, dual)
    precisions, halves = system.inverse_on(rows.flatten())
    precisions = precisions.view(rows.shape)
    halves = halves.unflatten(0, rows.shape) * real[..., None]
    if rows.shape[1] <= halves.shape[2]:
        return _solved(torch.diag_embed(precisions) - halves @ halves.mT, real, dual)
    scaled = halves / precisions[..., None]
    everything = torch.ones_like(halves[:, 0], dtype=torch.bool)
    capacitance = torch.diag_embed(everything.double()) - halves.mT @ scaled  # of the Woodbury identity
    inner = _solved(capacitance, everything, (dual[:, None] @ scaled)[:, 0])
    return dual / precisions + (scaled @ inner[..., None])[..., 0]


def held_out_residuals(system: Dense | LowRank, y: Tensor, cluster: Tensor) -> Tensor:
    """Each row's residual from a fit without its cluster. A low-rank system must have blocks of one row."""
    dual = system.solve(y[:, None], y.new_zeros(1))[:, 0]
    residuals = torch.empty_like(y)
    for rows, real in _batches(cluster):
        residuals[rows[real]] = _left_out(system, rows, real, dual[rows] * real)[real]
    return residuals
