"""Each row's nearest rows among those that come before it."""

import math

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.support.randomness import shuffled


def nearest_earlier(x: Tensor, count: int, natively: bool) -> Tensor:
    """Return (n, count) row numbers for float32 points (n, d), nearest first, and −1 past the last.

    In one column the rows must be sorted, so that these are simply the rows before.
    """
    n = len(x)
    rows = torch.arange(len(x), device=x.device)
    if x.shape[1] == 1:
        return (rows[:, None] - torch.arange(1, count + 1, device=x.device)).clamp(min=-1)
    neighbours = rows.new_full((n, count), -1)
    if natively:
        native.call("nearest_earlier", x, neighbours)
        return neighbours
    norms = x.square().sum(1)
    height = max(1, (2**19 if x.device.type == "cpu" else 2**26) // max(n, 1))
    for first in range(0, n, height):
        stop = min(n, first + height)
        squares = torch.addmm(norms[:stop], x[first:stop], x[:stop].T, alpha=-2)
        squares[:, first:].masked_fill_(rows[first:stop] >= rows[first:stop, None], math.inf)
        least, places = squares.topk(min(count, stop), largest=False)
        neighbours[first:stop, :stop] = places.masked_fill(least == math.inf, -1)
    return neighbours


def coarse_to_fine(x: Tensor, natively: bool) -> Tensor:
    """Put rows that are far apart first, so that a row's earlier neighbours surround it."""
    if x.shape[1] == 1:
        return x[:, 0].argsort(stable=True)
    order = shuffled(len(x), x.device)
    x = x[order]
    nearest = nearest_earlier(x, 1, natively)[:, 0]
    gaps = (x - x[nearest]).square().sum(1).masked_fill(nearest < 0, math.inf)
    return order[gaps.argsort(descending=True, stable=True)]
