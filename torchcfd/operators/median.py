"""The median of the non-zero distances between rows, in memory that is linear in their number.

The search returns the two middle pairs of rows. Their distances are then taken with autograd on,
which is the median's exact gradient.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.operators.backends.choice import BACKENDS
from torchcfd.operators.operator import rows_at
from torchcfd.support.devices import lower_median
from torchcfd.support.ops import operator
from torchcfd.support.randomness import shuffled
from torchcfd.support.settings import full_precision

_WHOLE_ROWS = 1024  # up to this many rows, or twice as many in C++, all distances are stored at once
_PAIRS = 2**26  # all pairs up to 11,585 rows; beyond that, this many
_SAMPLE = 2**16
_TILE = 2**20
_NEGATED = {1: "manhattan", 2: "energy"}  # the formula that gives minus each distance


def distances_between(x: Tensor, y: Tensor, order: int, backend: str) -> Tensor:
    """The (B, n, m) ℓ1 or ℓ2 distances, with no gradient."""
    with full_precision:
        return BACKENDS[backend].matrix(_NEGATED[order], (), x, y).neg_()


def _of_small(x: Tensor, counted: Tensor, order: int, backend: str) -> Tensor:
    """Return the two middle pairs of each problem, (B, 2, 2), from all its distances at once."""
    n = x.shape[1]
    size = max(1, (2 * _TILE if x.device.type == "cpu" else 32 * _TILE) // n**2)
    if backend == "native":
        out = x.new_empty((len(x), 2, 2), dtype=torch.int64)
        for points, keep, part in zip(x.split(size), counted.split(size), out.split(size), strict=True):
            native.call("middle_pairs", native.matrix(_NEGATED[order], (), points, points), keep, part)
        return out
    rows, columns = torch.triu_indices(n, n, 1, device=x.device)
    parts = []
    for points, keep in zip(x.split(size), counted.split(size), strict=True):
        distances = distances_between(points, points, order, backend)
        distances.mul_(keep[:, None]).mul_(keep[:, :, None])
        distances = distances.flatten(1).index_select(1, rows * n + columns)
        zero = distances == 0
        value, lower = lower_median(distances.masked_fill_(zero, math.nan))
        above = distances > value[:, None]
        upper = torch.where(above, distances, math.inf).argmin(1)
        splits_evenly = 2 * above.sum(1) == (~zero).sum(1)
        middle = torch.stack([lower, torch.where(splits_evenly, upper, lower)], 1)
        pairs = torch.stack([rows[middle], columns[middle]], 2)
        parts.append(pairs * ~value.isnan()[:, None, None])
    return torch.cat(parts)


def _shuffled(x: Tensor, generator: torch.Generator) -> Tensor:
    """A random order of the rows that does not depend on the order in which they came."""
    direction = torch.rand(x.shape[1], generator=generator, dtype=x.dtype, device="cpu").to(x.device)
    # Centring has left rounding errors that depend on the order, so sort by rounded keys.
    by_direction = (x * direction).sum(1).float().argsort(stable=True)
    by_radius = by_direction[x.square().sum(1).float()[by_direction].argsort(stable=True)]
    return by_radius[shuffled(len(x), x.device, generator)]


def _strips(x: Tensor, block: int) -> Iterator[tuple[int, Tensor, Tensor]]:
    """Cover the pairs within each block of rows by strips.

    Yield the index of a strip's first row, its rows, and the rows from there to the end of the block.
    """
    height = max(1, _TILE // 2 // block)
    for start in range(0, len(x), block):
        stop = min(start + block, len(x))
        for first in range(start, stop, height):
            yield first, x[None, first : min(first + height, stop)], x[None, first:stop]


def _bracket(x: Tensor, y: Tensor, low: float, high: float, order: int, backend: str) -> tuple[Tensor, ...]:
    """Above a strip's diagonal, count the distances over zero and over `low`, and find those up to `high`.

    Return the two counts, those distances, and their flat indices.
    """
    if backend == "native":
        negated = native.matrix(_NEGATED[order], (), x, y)[0]
        counts, places = (x.new_empty(size, dtype=torch.int64) for size in (3, negated.numel()))
        native.call("bracket", negated, low, high, counts, places)
        places = places[: int(counts[2])]
        return counts[:2], -negated.take(places), places
    strip = distances_between(x, y, order, backend)[0]
    strip[:, : len(strip)].triu_(1)
    counts = torch.stack([strip.count_nonzero(), (over_low := strip > low).count_nonzero()])
    places = over_low.logical_and_(strip < high).flatten().nonzero()[:, 0]
    return counts, strip.flatten()[places], places


def _at_ranks(values: Tensor, ranks: Tensor) -> Tensor:
    """The places of the values that sorting would put at two `ranks`."""
    if values.device.type != "cpu":
        return values.argsort()[ranks]
    return torch.from_numpy(values.detach().numpy().argpartition(ranks.numpy()))[ranks]


def _of_large(x: Tensor, order: int, backend: str) -> Tensor:
    """Bracket the median on a sample of pairs, then count and collect in one pass.

    Past `_PAIRS`, only pairs within random blocks are used. Every row is in equally many of them, so the
    error is that of so many independent pairs, and not that of a sample of rows.
    """
    n = len(x)
    generator = torch.Generator().manual_seed(0)
    blocks = math.ceil(n * (n - 1) / 2 / _PAIRS)
    rows = _shuffled(x, generator) if blocks > 1 else torch.arange(n, device=x.device)
    x = x[rows]
    sample = torch.randint(n, (_SAMPLE, 2), generator=generator, device="cpu").to(x.device)
    values = torch.cat([(x[part[:, 0]] - x[part[:, 1]]).norm(order, 1) for part in sample.split(4096)])
    values, position = values.sort()
    zeros = int((values == 0).sum())
    middle = (_SAMPLE + zeros) // 2
    reach = int(3.5 * math.sqrt(_SAMPLE - zeros)) + 1  # seven standard errors of the sample median's rank
    if middle - reach < zeros or middle + reach >= _SAMPLE:
        low = torch.finfo(x.dtype).tiny
        high = math.inf
        ends = sample[:2]
    else:
        low = values[middle - reach].item()
        high = values[middle + reach].item()
        ends = sample[position[middle - reach : middle + reach + 1 : 2 * reach]]
    # Ties with an end of the bracket can be half of all pairs, so they are counted and not collected.
    slack = 64 * torch.finfo(x.dtype).eps
    counts = rows.new_zeros(2)
    inside = [x.new_zeros(1)]
    pairs = [ends[:1].int()]
    for first, part, rest in _strips(x, math.ceil(n / blocks)):
        more, distances, places = _bracket(part, rest, low * (1 + slack), high * (1 - slack), order, backend)
        counts += more
        inside.append(distances)
        pairs.append((torch.stack([places // rest.shape[1], places % rest.shape[1]], 1) + first).int())
    total, over_low = counts
    if total == 0:
        return rows.new_zeros(2, 2)
    values = torch.cat([*inside, x.new_full((1,), math.inf)])
    candidates = torch.cat([*pairs, ends[1:].int()])
    wanted = torch.stack([(total - 1) // 2, total // 2]) - (total - over_low) + 1
    return rows[candidates[_at_ranks(values, wanted.clamp(0, len(values) - 1))].long()]


@operator(fake=lambda x, counted, order, backend: x.new_empty((x.shape[0], 2, 2), dtype=torch.int64))
def median_pairs(x: Tensor, counted: Tensor, order: int, backend: str) -> Tensor:
    """Return the rows (B, 2, 2) of the two pairs at the median distance, or zeros if all rows are equal."""
    if x.shape[1] < 2:
        return x.new_zeros((len(x), 2, 2), dtype=torch.int64)
    if x.shape[1] <= _WHOLE_ROWS * (2 if backend == "native" else 1) or backend == "static":
        return _of_small(x, counted, order, backend)
    pairs = []
    for points, keep in zip(x, counted, strict=True):
        rows = keep.nonzero()[:, 0]
        pairs.append(rows[_of_large(points[rows], order, backend)] if len(rows) > 1 else rows.new_zeros(2, 2))
    return torch.stack(pairs)


def median_distance(x: Tensor, counted: Tensor, distance: str, backend: str) -> Tensor:
    """Return the (B,) medians over the `counted` rows of x (B, n, d), or 1 if those rows are all equal."""
    order = 1 if distance == "l1" else 2
    pairs = median_pairs(x.detach().nan_to_num(0.0, 0.0, 0.0), counted, order, backend)
    ends = rows_at(x, pairs.flatten(1))
    median = torch.linalg.vector_norm(ends[:, 0::2] - ends[:, 1::2], order, dim=2).mean(1)
    return torch.where(median == 0, 1.0, median)
