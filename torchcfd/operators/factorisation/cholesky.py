"""A randomly pivoted Cholesky factor L of one centred matrix. Each rank holds its share of the rows."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcfd.support.devices import running_sum
from torchcfd.support.ranks import ALONE, Ranks

_BLOCK = 64


class Entries(Protocol):
    """A (1, n, n) matrix whose entries are computed on demand."""

    def diagonal(self) -> Tensor: ...

    def block(self, rows: slice | Tensor, columns: slice | Tensor) -> "Entries": ...

    def matrix(self) -> Tensor: ...


class Pivoted(NamedTuple):
    columns: Tensor  # (1, rows, r): this rank's rows of L
    remainder: Tensor  # (1, n): the diagonal that L Lᵀ leaves
    pivots: Tensor  # the rows whose columns were used


def pivoted_cholesky(
    gram: Entries, centre: Tensor, rank: int, enough: float, ranks: Ranks = ALONE
) -> Pivoted:
    """Draw blocks of pivots in proportion to the remaining diagonal.

    It stops at `rank`, or when that diagonal adds up to no more than `enough`.
    """
    n = centre.shape[1]
    device = centre.device
    sizes = ranks.even_sizes(n)
    local = ranks.local_rows(sizes)
    remainder = (gram.diagonal() - 2 * centre)[0].clamp(min=0)
    noise = 1e-13 * float(remainder.max() + centre.abs().max())
    generator = torch.Generator().manual_seed(0)
    factor = centre.new_empty(min(rank, n), local.stop - local.start)  # Lᵀ, whose unused rows can be cut off
    used = 0
    chosen = [torch.empty(0, dtype=torch.int64, device=device)]
    while used < len(factor):
        cumulative = running_sum(remainder)
        count = min(_BLOCK, len(factor) - used)
        strata = torch.rand(count, generator=generator, dtype=centre.dtype, device="cpu").to(device)
        strata = (strata + torch.arange(count, device=device)) / count
        pivots = torch.searchsorted(cumulative, strata * cumulative[-1]).clamp(max=n - 1)
        pivots = torch.where(cumulative[-1] > max(enough, n * noise), pivots, -1)
        pivots = ranks.first(pivots, device).unique()
        if pivots[0] < 0:
            break
        block = gram.block(pivots, local).matrix()[0].sub_(centre[:, local]).sub_(centre[0, pivots, None])
        block.addmm_(_at(factor[:used], pivots, local, ranks).mT, factor[:used], alpha=-1)
        values, vectors = torch.linalg.eigh(_at(block, pivots, local, ranks))
        keep = values > (1e-10 * values[-1]).clamp(min=noise)  # equal rows make the block singular
        whiten = ranks.first((vectors * keep / values.clamp(min=noise).sqrt()).mT, device)
        new = torch.mm(whiten, block, out=factor[used : used + len(pivots)])
        remainder = (remainder - ranks.gather(torch.mul(new, new, out=block).sum(0), 0, sizes)).clamp(min=0)
        used += len(pivots)
        chosen.append(pivots)
    return Pivoted(factor[None, :used].mT, remainder[None], torch.cat(chosen))


def _at(share: Tensor, columns: Tensor, local: slice, ranks: Ranks) -> Tensor:
    """Select columns of a matrix whose columns are shared out over the ranks."""
    if ranks.size == 1:
        return share[:, columns]
    selected = share.new_zeros(len(share), len(columns))
    is_local = (columns >= local.start) & (columns < local.stop)
    selected[:, is_local] = share[:, columns[is_local] - local.start]
    return ranks.sum(selected)
