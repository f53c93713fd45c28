"""Low-rank factors of a centred Gram matrix, K[i, j] − centre[i] − centre[j]."""

import torch
from torch import Tensor

from torchcfd.operators.differentiable import entries, multiply
from torchcfd.operators.factorisation.cholesky import pivoted_cholesky
from torchcfd.operators.operator import Operator, rows_at
from torchcfd.operators.packing import pack, unpack
from torchcfd.operators.terms import FeatureTerm
from torchcfd.support.ops import operator
from torchcfd.support.randomness import shuffled
from torchcfd.support.ranks import ALONE, Ranks

_CANDIDATES = 2**14  # the rows among which a low-rank approximation picks its landmarks
_ANCHORS = 2**10  # the rows on which it is centred
_FLOAT64_ENTRIES = 2**24  # a larger factor is stored in float32


@operator(fake=lambda counted, count: counted.new_empty((counted.shape[0], count), dtype=torch.int64))
def spread_rows(counted: Tensor, count: int) -> Tensor:
    """Return (B, count) of the `counted` rows in a fixed random order, repeated if there are too few."""
    selections = []
    for keep in counted:
        rows = keep.nonzero()[:, 0] if keep.any() else keep.new_zeros(1, dtype=torch.int64)
        order = shuffled(len(rows), rows.device)
        selections.append(rows[order[torch.arange(count, device=rows.device) % len(rows)]])
    return torch.stack(selections)


@operator(fake=lambda _, __, centre, rank: centre.new_empty((centre.shape[0], rank), dtype=torch.int64))
def landmarks(description: str, tensors: list[Tensor], centre: Tensor, rank: int) -> Tensor:
    """Return (B, rank) pivot rows. If fewer are enough, row zero fills the remaining places."""
    rows = centre.new_zeros((len(centre), rank), dtype=torch.int64)
    for b in range(len(centre)):
        gram = unpack(description, tensors).select(slice(b, b + 1))
        pivots = pivoted_cholesky(gram, centre[b : b + 1], rank, 0.0).pivots
        rows[b, : len(pivots)] = pivots
    return rows


def nystrom(gram: Operator, rows: Tensor, used: Tensor, is_centred: bool = False) -> tuple[Tensor, Tensor]:
    """Return Nyström features (B, n, m) and the kernel's diagonal (B, n).

    The landmarks are those of the `rows` (B, m) that are `used`. Both results are of the kernel centred on
    the landmarks, unless it `is_centred` already.
    """
    share = (used / used.sum(1, keepdim=True).double())[..., None]
    cross = entries(gram.against(gram.take(rows)))
    embedding = (cross @ share)[..., 0]
    centre = embedding - embedding.gather(1, rows)[:, None].matmul(share)[..., 0] / 2
    centre = torch.zeros_like(centre) if is_centred else centre
    cross = (cross - centre[..., None] - centre.gather(1, rows)[:, None]) * used[:, None]
    inner = rows_at(cross, rows) * used[..., None]
    size = (inner.diagonal(dim1=1, dim2=2)[:, None] @ share)[..., 0]
    size = size + 1e-6 * centre.gather(1, rows[:, :1]).abs()
    jitter = torch.diag_embed(torch.where(size > 0, 1e-6 * size, 1.0).expand_as(used))
    root = torch.linalg.cholesky_ex(inner + jitter)[0]
    return torch.linalg.solve_triangular(root.mT, cross, upper=True, left=False), gram.diagonal() - 2 * centre


def _landmarks_and_centre(
    gram: Operator, counted: Tensor, rank: int, local: slice, ranks: Ranks, is_centred: bool
) -> tuple[Tensor, ...]:
    """Return the landmark rows, the centring vector at them, and the same at this rank's `local` rows."""
    n = counted.shape[1]
    candidates = spread_rows(counted, min(n, max(_CANDIDATES, rank)))
    anchors = gram.take(candidates[:, :_ANCHORS])
    among = gram.take(candidates)
    share = gram.points.new_full(
        (*anchors.points.shape[:2], 1), 0 if is_centred else 1 / anchors.points.shape[1]
    )
    embedding = multiply(among.against(anchors), share)[..., 0]
    middle = embedding[:, :_ANCHORS].mean(1, keepdim=True) / 2
    centre = multiply(gram.against(anchors, local), share)[..., 0] - middle
    if rank >= n:
        return candidates, embedding - middle, centre
    description, tensors = pack(among)
    picked = landmarks(description, [each.detach() for each in tensors], (embedding - middle).detach(), rank)
    picked = ranks.first(picked, picked.device)
    return candidates.gather(1, picked), embedding.gather(1, picked) - middle, centre


def approximate(
    gram: Operator, counted: Tensor, rank: int, ranks: Ranks = ALONE, is_centred: bool = False
) -> tuple[Operator, Tensor]:
    """Return a Nyström approximation with the exact trace, in time linear in n, and its (B,) error.

    The error is the share of the centred matrix's trace that the factor misses. Gradients are those of
    the approximation, with its landmark rows held fixed. Each of the `ranks` makes only its own rows.
    """
    batch, total = counted.shape
    ranks = ranks if total >= ranks.size else ALONE
    local = ranks.local_rows(sizes := ranks.even_sizes(total))
    gram = gram.forked(ranks)
    rank = min(rank, total)
    rows, offset, centre = _landmarks_and_centre(gram, counted, rank, local, ranks, is_centred)
    chosen = gram.take(rows)
    offset = offset[:, None]
    rows_counted = counted.sum(1).clamp(min=1)
    gram = gram.on_rows(local)
    counted = counted[:, local]
    n = sizes[ranks.rank]
    diagonal = gram.diagonal() - 2 * centre
    inner = entries(chosen) - offset - offset.mT
    size = inner.detach().abs().amax((1, 2), keepdim=True) + offset.detach().abs().amax(2, keepdim=True)
    identity = torch.eye(rank, dtype=inner.dtype, device=inner.device)
    jitter = 1e-13 * rank * torch.where(size > 0, size, 1.0)  # landmarks may repeat
    root = torch.linalg.cholesky_ex(inner + jitter * identity)[0]
    whiten = torch.linalg.solve_triangular(root, identity.expand_as(root), upper=False).mT

    def features(part: slice) -> tuple[Tensor, Tensor]:
        factor = (entries(gram.against(chosen, part)) - offset - centre[:, part, None]) @ whiten
        return factor, (factor.square().sum(2) * counted[:, part]).sum(1)

    trace = (diagonal * counted).sum(1)
    # The missing trace is spread evenly. Each row's own remainder would leave the landmarks and their
    # neighbours with hardly any ridge, and the weights would pile up on them.
    if centre.requires_grad or torch.compiler.is_compiling():
        factor, explained = features(slice(None))
        missed = ranks.forked_sum(trace - explained).clamp(min=0)
        stored = torch.cat([factor, (missed / rows_counted)[:, None, None].expand(-1, n, 1)], 2)
    else:
        dtype = torch.float64 if total * rank <= _FLOAT64_ENTRIES else torch.float32
        stored = centre.new_empty((batch, n, rank + 1), dtype=dtype)
        missed = trace.clone()
        height = max(1, 2**20 // (batch * rank))
        for first in range(0, n, height):
            stored[:, first : first + height, :-1], explained = features(slice(first, first + height))
            missed -= explained
        missed = ranks.sum(missed).clamp(min=0)
        stored[..., -1] = (missed / rows_counted)[:, None]
    trace = ranks.sum(trace.detach())
    sharing = (ranks, tuple(sizes)) if ranks.size > 1 else (None, None)
    factored = Operator([FeatureTerm("features", stored, None)], [None], gram.backend, *sharing)
    return factored, missed.detach() / torch.where(trace > 0, trace, 1.0)
