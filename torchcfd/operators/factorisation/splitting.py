"""One centred Gram matrix as a low-rank factor L plus a remainder. Each rank holds its share of the rows."""

import math

import torch
from torch import Tensor

from torchcfd.operators.factorisation import factors
from torchcfd.operators.factorisation.cholesky import Pivoted, pivoted_cholesky
from torchcfd.operators.factorisation.remainder import NEIGHBOURS, Diagonal, Local, Matrix
from torchcfd.support.randomness import shuffled
from torchcfd.support.ranks import Ranks
from torchcfd.support.settings import full_precision

_BYTES = 55 * 10**7  # the most that one process's share of L may take
_CANDIDATES = 3  # candidate rows for each pivot
_NEGLIGIBLE = 0.005  # a mean remainder below this share of the ridge is not worth more columns
_ROUGH = 0.28  # a remainder above this share of the trace calls for averaged landmarks
_PROBES = 32
_FEWEST_NEIGHBOURS = 7


class Split:
    """Products with L, and with the remainder's inverse. Arguments and results cover all ranks' rows."""

    def __init__(self, remainder: Diagonal, sizes: list[int], ranks: Ranks) -> None:
        self.remainder = remainder
        self.sizes = sizes
        self.ranks = ranks
        self.local = ranks.local_rows(sizes)
        self.columns = remainder.columns[None]
        self.natively = remainder.natively
        self.has_neighbours = isinstance(remainder, Local)
        self.rank = self.columns.shape[2]
        self.variances = ranks.gather(remainder.variances, 0, sizes)[None]

    def without_neighbours(self, inflation: float) -> "Split":
        """Return a split with the same L, whose remainder is this one's diagonal times the `inflation`."""
        remainder = Diagonal(self.remainder.columns, inflation * self.remainder.variances, self.natively)
        return Split(remainder, self.sizes, self.ranks)

    def project(self, v: Tensor) -> Tensor:
        return self.ranks.sum(factors.project(self.columns, v[:, self.local], self.natively))

    def expand(self, coefficients: Tensor) -> Tensor:
        return self.ranks.gather(factors.expand(self.columns, coefficients, self.natively), 1, self.sizes)

    def update(self, group: Tensor, count: int, added: Tensor) -> Tensor:
        return self.ranks.sum(self.remainder.update(group[0, self.local], count, added[0, self.local]))

    def divide(self, values: Tensor) -> Tensor:
        return self.ranks.gather(self.remainder.divide(values[0, self.local]), 0, self.sizes)[None]


def _clusters(gram: Matrix, pivots: Tensor, rows: Tensor, size: int) -> Tensor:
    """Return (size, r): the `rows` nearest to each pivot, by the kernel's own distance."""
    offset = gram.diagonal()[0, rows] / 2
    height = max(1, 2**21 // len(rows))
    nearness = (gram.block(part, rows).matrix()[0].sub_(offset) for part in pivots.split(height))
    return torch.cat([rows[each.topk(size, sorted=False)[1]] for each in nearness]).T


def _nystrom(gram: Matrix, centre: Tensor, clusters: Tensor, natively: bool, ranks: Ranks) -> Tensor:
    """Return this rank's rows of L, in float32. Each landmark is the mean of a cluster of rows.

    In many dimensions most of a single row's column of K is peculiar to that row. A cluster's mean explains
    about as much as two single rows do.
    """
    size, rank = clusters.shape
    members = clusters.flatten()
    local = ranks.local_rows(ranks.even_sizes(len(centre)))
    columns = centre.new_empty(local.stop - local.start, rank)
    offset = centre[clusters].mean(0)
    if rank == 0:
        return columns
    height = max(1, (2**19 if centre.device.type == "cpu" else 2**26) // len(members))
    landmarks = gram.block(members, members)
    for first in range(0, len(columns), height):
        rows = slice(local.start + first, min(local.stop, local.start + first + height))
        cross = gram.against(landmarks, rows).matrix().view(-1, size, rank)
        torch.sub(cross.mean(1), offset, out=columns[first : first + height]).sub_(centre[rows, None])
    inner = centre.new_zeros(rank, rank, dtype=torch.float64)
    for rows in clusters - local.start if len(columns) else ():
        held = (rows >= 0) & (rows < len(columns))
        inner += columns[rows.clamp(0, len(columns) - 1)] * held[:, None]
    inner = ranks.sum(inner) / size
    jitter = 1e-6 * (inner.diagonal().abs() + offset.abs() + 1e-30)
    inner = (inner + inner.T) / 2
    for _ in range(8):  # rounding may have left it indefinite, and so may a user's kernel
        root, failed = torch.linalg.cholesky_ex(inner + torch.diag(jitter := 10 * jitter))
        if not ranks.first(bool(failed), root.device):
            break
    else:
        return columns[:, :0]
    factors.whiten(columns, root.float(), natively)
    return columns


def _closeness(gram: Matrix, centre: Tensor, columns: Tensor, variances: Tensor) -> Tensor:
    """The share of a row's remainder that its best neighbour explains, as a mean over a few rows."""
    rows = torch.arange(0, len(centre), max(1, len(centre) // _PROBES), device=centre.device)
    left = gram.block(rows, slice(None)).matrix()[0].sub_(centre).sub_(centre[rows, None])
    shares = left.sub_(columns[rows] @ columns.T).square_().div_(variances).scatter_(1, rows[:, None], 0.0)
    return (shares.amax(1) / variances[rows]).mean()


def _sample(order: Tensor, rank: int) -> Tensor:
    return order[: max(1024, _CANDIDATES * rank)]


def _factor(
    gram: Matrix, centre: Tensor, rank: int, ridge: float, single: bool, natively: bool, ranks: Ranks
) -> Tensor:
    """Return this rank's rows of L. A trial at half the `rank`, on a sample, decides how to build it.

    If the remainder stays large, the landmarks are means of clusters. If the energy kernel leaves a small
    remainder, that lies between close rows, where neighbours capture it more cheaply than more columns would.
    Otherwise pivoted Cholesky runs on all the rows.
    """
    n = centre.shape[1]
    device = centre.device

    def pivoted(rows: Tensor | slice, count: int) -> Pivoted:
        on_rows = centre[:, rows]
        return pivoted_cholesky(
            gram.block(rows, rows), on_rows, count, _NEGLIGIBLE * ridge * on_rows.shape[1], ranks
        )

    if not single:
        return pivoted(slice(None), rank).columns[0].contiguous()
    order = shuffled(n, device)
    quick = gram.in_float32()
    _, left, pivots = pivoted(rows := _sample(order, rank // 2), rank // 2)
    trace = (gram.diagonal() - 2 * centre)[:, rows].index_fill(1, pivots, 0).sum()
    rough = ranks.first(bool(left.sum() > _ROUGH * trace), device)
    if rough and gram.is_energy:  # the trial has found the rows that stand out, and the others are alike
        others = torch.ones_like(order, dtype=torch.bool).index_fill_(0, pivots, False).nonzero()[:, 0]
        pivots = torch.cat([pivots, others[: rank - len(pivots)]])
    elif not gram.is_energy:
        if not rough and 12 * n * rank <= _BYTES * ranks.size:
            best = pivoted(slice(None), rank).columns[0]
            return best.to(torch.float32, memory_format=torch.contiguous_format)
        pivots = pivoted(_sample(order, rank), rank).pivots
    clusters = order[pivots][None]
    if rough and (size := min(16, n // (3 * rank))) > 1 and clusters.numel():
        clusters = ranks.first(_clusters(quick, clusters[0], order[: 2 * size * rank], size), device)
    return _nystrom(quick, centre[0].float(), clusters, natively, ranks)


@full_precision
def split(
    gram: Matrix, centre: Tensor, rank: int, ridge: float, single: bool, natively: bool, ranks: Ranks
) -> Split:
    """Factor up to `rank`, or until the remainder is small beside the `ridge`. `single` allows float32."""
    n = centre.shape[1]
    local = ranks.local_rows(sizes := ranks.even_sizes(n))
    rank = max(64, min(rank, _BYTES * ranks.size // (n * (4 if single else 16))))
    columns = _factor(gram, centre, rank, ridge, single, natively, ranks)
    gram = gram.block(local, local)
    centre = centre[0, local]
    explained = torch.linalg.vector_norm(columns, dim=1).double().square()
    variances = (gram.diagonal()[0] - 2 * centre - explained).clamp(min=0)

    # The more a pass costs, the fewer passes the neighbours must save to be worth finding. For a smooth
    # kernel, or in about ten dimensions, they add passes unless they are very close.
    threshold = 0.25 if not gram.is_energy else max(0.13, 0.08 + 200 / n) if single else 0.05
    if len(columns) > 1 and _closeness(gram, centre, columns, variances + ridge / 2) > threshold:
        neighbours = min(NEIGHBOURS, max(_FEWEST_NEIGHBOURS, math.isqrt(n) // 9)) if single else NEIGHBOURS
        return Split(Local(columns, variances, natively, gram, centre, neighbours), sizes, ranks)
    return Split(Diagonal(columns, variances, natively), sizes, ranks)
