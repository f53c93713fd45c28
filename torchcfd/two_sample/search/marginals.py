"""Neyman's smooth tests on the ranks along single axes. An axis is a column, or is made from columns."""

import math

import torch
from torch import Tensor

from torchcfd.two_sample.outliers import SAMPLE
from torchcfd.two_sample.search.scores import SquaredScores, chunks, surprise

_ORDERS = (2, 4, 8, 16, 32)
_FEATURES = 2048  # wide samples get a lower order, to stay near this many features
_DEPENDENT = 1e-4  # a function with a smaller share of its variance left is a sum of earlier ones


class Marginals:
    """Each axis gets orthonormal functions of its rank.

    The first is the normal score, which shows a shift. The second is its absolute value, which shows a change
    of spread. The others are cosines of rising frequency. An axis with few distinct values has fewer.
    """

    def __init__(self, axes: Tensor, share: float, order: int | None = None) -> None:
        count, self.width = axes.shape
        self.order = order or max(
            each for each in _ORDERS if each <= max(4, min(_FEATURES / self.width, count / 8))
        )
        reference = axes[:SAMPLE].T.sort(1).values.contiguous()
        self.ranks = axes.new_empty((self.width, count), dtype=torch.int16)  # twice the midranks
        for rows in chunks(count):
            values = axes[rows].T.contiguous()
            below, not_above = (torch.searchsorted(reference, values, right=right) for right in (False, True))
            self.ranks[:, rows] = (below + not_above).to(torch.int16)
        self.table = _functions(2 * reference.shape[1] + 1, self.order).to(axes.device)
        self.mean, self.mixing = self._orthonormalise(count)
        self.scores = SquaredScores(lambda rows: self.functions(rows).flatten(0, 1), count, share)
        self.varies = self.scores.varies.reshape(self.width, self.order, 1).float()

    def _raw(self, rows: slice, order: int) -> Tensor:
        """(axes, order, rows)"""
        return torch.nn.functional.embedding(
            self.ranks[:, rows].long(), self.table[:, :order].contiguous()
        ).mT

    def _orthonormalise(self, count: int) -> tuple[Tensor, Tensor]:
        """Gram–Schmidt, on each axis's covariance of its functions."""
        mean = self.table.new_zeros((self.width, self.order, 1), dtype=torch.float64)
        products = mean.new_zeros(self.width, self.order, self.order)
        for rows in chunks(count):
            values = self._raw(rows, self.order).double()
            mean += values.sum(2, keepdim=True) / count
            products += values @ values.mT / count
        covariance = products - mean * mean.mT
        mixing = torch.zeros_like(covariance)
        identity = torch.eye(self.order, dtype=mean.dtype, device=mean.device)
        for place in range(self.order):
            row = identity[place] - (mixing @ covariance[..., place, None]).mT @ mixing
            left = row @ covariance @ row.mT
            is_new = left > _DEPENDENT * covariance[:, place, place, None, None] + 1e-10
            mixing[:, place] = torch.where(is_new, row * left.rsqrt(), 0.0)[:, 0]
        return mean.float(), mixing.float()

    def functions(self, rows: slice, order: int | None = None) -> Tensor:
        """The first `order` orthonormal functions, (axes, order, rows)."""
        order = order or self.order
        return self.mixing[:, :order, :order] @ (self._raw(rows, order) - self.mean[:, :order])

    def squares(self, labels: Tensor) -> Tensor:
        """The squared z-scores, (axes, order, B)."""
        return self.scores(labels).unflatten(0, (self.width, self.order))

    def surprises(self, squares: Tensor) -> Tensor:
        """(axes, tests, B): of the shift, of the spread, and of the first 4, 8, … functions together."""
        tests = [slice(0, 1), slice(1, 2), *(slice(order) for order in _ORDERS[1:] if order <= self.order)]
        totals = torch.stack([squares[:, test].sum(1) for test in tests], 1)
        return surprise(totals, torch.stack([self.varies[:, test].sum(1) for test in tests], 1))


def _functions(size: int, order: int) -> Tensor:
    """The (size, order) values of the functions at each rank."""
    uniform = torch.arange(1, size + 1, dtype=torch.float64, device="cpu")[:, None] / (size + 1)
    normal = torch.special.ndtri(uniform)
    frequencies = math.pi * torch.arange(3, order + 1, dtype=torch.float64, device="cpu")
    return torch.cat([normal, normal.abs(), (frequencies * uniform).cos()], 1).float()
