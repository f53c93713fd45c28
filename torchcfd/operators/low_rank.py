"""Low-rank factors of a centred Gram matrix, K[i, j] − centre[i] − centre[j]."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.support.ops import operator
from torchcfd.operators.differentiable import entries, multiply
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import FeatureTerm

_BLOCK = 64
_CANDIDATES = 2**14  # the rows among which a low-rank approximation picks its landmarks
_ANCHORS = 2**10  # the rows on which it is centred
_FLOAT64_ENTRIES = 2**24  # a larger factor is stored in float32


class Factor(NamedTuple):
    columns: Tensor  # (1, rows, r): this rank's rows of L, or all of them
    remainder: Tensor  # (1, n): the diagonal that L Lᵀ leaves
    pivots: Tensor  # the rows whose columns were used


def storage_dtype(rows: int, rank: int) -> torch.dtype:
    return torch.float64 if rows * rank <= _FLOAT64_ENTRIES else torch.float32


def pivoted_cholesky(gram: Operator, centre: Tensor, rank: int, enough: float) -> Factor:
    """Factor one problem's matrix, drawing blocks of pivots in proportion to the remaining diagonal.

    It stops at `rank`, or when that diagonal adds up to no more than `enough`.
    """
    n, ranks = centre.shape[1], gram.ranks
    sizes = [n] if ranks is None else ranks.even_sizes(n)
    own = slice(0, n) if ranks is None else ranks.own(sizes)
    remainder = (gram.diagonal() - 2 * centre)[0].clamp(min=0)
    noise = 1e-13 * float(remainder.max() + centre.abs().max())
    generator = torch.Generator().manual_seed(0)
    factor, used = centre.new_empty(min(rank, n), own.stop - own.start), 0  # Lᵀ, so that it can stop early
    chosen = [torch.empty(0, dtype=torch.int64, device=centre.device)]
    while used < len(factor):
        cumulative = remainder.cumsum(0)
        count = min(_BLOCK, len(factor) - used)
        strata = torch.rand(count, generator=generator, dtype=centre.dtype, device="cpu").to(centre.device)
        strata = (strata + torch.arange(count, device=centre.device)) / count
        pivots = torch.searchsorted(cumulative, strata * cumulative[-1]).clamp(max=n - 1)
        pivots = torch.where(cumulative[-1] > max(enough, n * noise), pivots, -1)
        pivots = (pivots if ranks is None else ranks.first(pivots)).unique()
        if pivots[0] < 0:
            break
        block = gram.block(pivots, own).matrix()[0].sub_(centre[:, own]).sub_(centre[0, pivots, None])
        block.addmm_(_at(factor[:used], pivots, own, gram).mT, factor[:used], alpha=-1)
        values, vectors = torch.linalg.eigh(_at(block, pivots, own, gram))
        keep = values > (1e-10 * values[-1]).clamp(min=noise)  # equal rows make the block singular
        whiten = (vectors * keep / values.clamp(min=noise).sqrt()).mT
        whiten = whiten if ranks is None else ranks.first(whiten)
        new = factor[used : used + len(pivots)]
        torch.mm(whiten, block, out=new)
        explained = torch.mul(new, new, out=block).sum(0)
        remainder = (remainder - (explained if ranks is None else ranks.gather(explained, 0, sizes))).clamp(
            min=0
        )
        used += len(pivots)
        chosen.append(pivots)
    return Factor(factor[None, :used].mT, remainder[None], torch.cat(chosen))


def _at(share: Tensor, columns: Tensor, own: slice, gram: Operator) -> Tensor:
    """Select columns of a matrix whose columns are shared out over the ranks."""
    if gram.ranks is None:
        return share[:, columns]
    found = share.new_zeros(len(share), len(columns))
    mine = (columns >= own.start) & (columns < own.stop)
    found[:, mine] = share[:, columns[mine] - own.start]
    return gram.ranks.sum(found)


def _take(gram: Operator, rows: Tensor) -> Operator:
    return gram.map_points(lambda x: x.gather(1, rows[..., None].expand(-1, -1, x.shape[2])))


def _against(gram: Operator, others: Operator, rows: slice) -> Operator:
    terms = [term.on(term.x[:, rows], other.x) for term, other in zip(gram.terms, others.terms, strict=True)]
    return Operator(terms, gram.coefficients, gram.backend)


@operator(fake=lambda counted, count: counted.new_empty((counted.shape[0], count), dtype=torch.int64))
def spread_rows(counted: Tensor, count: int) -> Tensor:
    """Return (B, count) of the `counted` rows in a fixed random order, repeated if there are too few."""
    found = []
    for keep in counted:
        rows = keep.nonzero()[:, 0] if keep.any() else keep.new_zeros(1, dtype=torch.int64)
        order = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0), device="cpu").to(
            rows.device
        )
        found.append(rows[order[torch.arange(count, device=rows.device) % len(rows)]])
    return torch.stack(found)


@operator(
    fake=lambda description, tensors, centre, rank: centre.new_empty(
        (centre.shape[0], rank), dtype=torch.int64
    )
)
def landmarks(description: str, tensors: list[Tensor], centre: Tensor, rank: int) -> Tensor:
    """Return (B, rank) pivot rows, the first repeated if fewer are enough."""
    found = centre.new_zeros((len(centre), rank), dtype=torch.int64)
    for b in range(len(centre)):
        gram = Operator.unpack(description, tensors).map_points(lambda x, b=b: x[b : b + 1])  # type: ignore[misc]
        pivots = pivoted_cholesky(gram, centre[b : b + 1], rank, 0.0).pivots
        found[b, : len(pivots)] = pivots
    return found


def nystrom(gram: Operator, rows: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Return features (B, n, m) from the `used` ones of the landmark `rows`, and the diagonal (B, n).

    Both are of the kernel centred on those landmarks.
    """
    share = (used / used.sum(1, keepdim=True).double())[..., None]
    cross = entries(_against(gram, _take(gram, rows), slice(None)))
    embedding = (cross @ share)[..., 0]
    centre = embedding - embedding.gather(1, rows)[:, None].matmul(share)[..., 0] / 2
    cross = (cross - centre[..., None] - centre.gather(1, rows)[:, None]) * used[:, None]
    inner = cross.gather(1, rows[..., None].expand(-1, -1, rows.shape[1])) * used[..., None]
    size = (inner.diagonal(dim1=1, dim2=2)[:, None] @ share)[..., 0] + 1e-6 * centre.gather(
        1, rows[:, :1]
    ).abs()
    jitter = torch.diag_embed(torch.where(size > 0, 1e-6 * size, 1.0).expand_as(used))
    root = torch.linalg.cholesky_ex(inner + jitter)[0]
    return torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False), gram.diagonal() - 2 * centre


def approximate(gram: Operator, counted: Tensor, rank: int) -> tuple[Operator, Tensor]:
    """Return a Nyström approximation with the exact trace, in time linear in n, and its (B,) error.

    The error is the share of the centred matrix's trace that the factor misses. Gradients are those of
    the approximation, with its landmark rows held fixed.
    """
    batch, n = counted.shape
    rank = min(rank, n)
    candidates = spread_rows(counted, min(n, max(_CANDIDATES, rank)))
    anchors = candidates[:, :_ANCHORS]
    share = gram.points.new_full((*anchors.shape, 1), 1 / anchors.shape[1])
    embedding = multiply(_against(gram, _take(gram, anchors), slice(None)), share)[..., 0]
    centre = embedding - embedding.gather(1, anchors).mean(1, keepdim=True) / 2
    description, tensors = _take(gram, candidates).pack()
    picked = landmarks(
        description, [each.detach() for each in tensors], centre.detach().gather(1, candidates), rank
    )
    rows = candidates.gather(1, picked) if rank < n else candidates

    diagonal, chosen, offset = (
        gram.diagonal() - 2 * centre,
        _take(gram, rows),
        centre.gather(1, rows)[:, None],
    )
    inner = entries(chosen) - offset - offset.mT
    size = inner.detach().abs().amax((1, 2), keepdim=True) + offset.detach().abs().amax(2, keepdim=True)
    identity = torch.eye(rank, dtype=inner.dtype, device=inner.device)
    jitter = 1e-13 * rank * torch.where(size > 0, size, 1.0)  # landmarks may repeat
    root = torch.linalg.cholesky_ex(inner + jitter * identity)[0]
    whiten = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False).mT

    def features(part: slice) -> tuple[Tensor, Tensor]:
        factor = (entries(_against(gram, chosen, part)) - offset - centre[:, part, None]) @ whiten
        return factor, (factor.square().sum(2) * counted[:, part]).sum(1)

    trace, rows_counted = (diagonal * counted).sum(1), counted.sum(1).clamp(min=1)
    # The missing trace is spread evenly. Each row's own remainder would leave the landmarks and their
    # neighbours with hardly any ridge, and the weights would pile up on them.
    if centre.requires_grad or torch.compiler.is_compiling():
        factor, explained = features(slice(None))
        missed = (trace - explained).clamp(min=0)
        stored = torch.cat([factor, (missed / rows_counted)[:, None, None].expand(-1, n, 1)], 2)
    else:
        stored, missed = centre.new_empty((batch, n, rank + 1), dtype=storage_dtype(n, rank)), trace.clone()
        height = max(1, 2**20 // (batch * rank))
        for first in range(0, n, height):
            stored[:, first : first + height, :-1], explained = features(slice(first, first + height))
            missed -= explained
        stored[..., -1] = (missed.clamp_(min=0) / rows_counted)[:, None]
    error = missed / torch.where(trace > 0, trace, 1.0)
    return Operator([FeatureTerm("features", stored, None)], [None], gram.backend), error.detach()
