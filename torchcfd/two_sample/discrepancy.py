"""The unbiased CFD² of one kernel under many labellings: from all pairs of rows, or in linear time.

With c the labels less their mean, it is a multiple of cᵀKc − Σᵢ cᵢ² hᵢ. The second term takes out the
diagonal and each row's mean (U-centring), so that the mean over all permutations is zero.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchcfd.operators.low_rank import nystrom
from torchcfd.operators.operator import Operator
from torchcfd.operators.terms import SpectralTerm
from torchcfd.two_sample.leaves import leaf_order

_STRIP = 256
_LEAF = 128
_CHUNK = 32 * _LEAF
_FACTOR_ENTRIES = 2**26


def centred(labels: Tensor, rows: slice | Tensor, share: float, dtype: torch.dtype) -> Tensor:
    """The labels of some rows, less the `share` of all rows that are in x."""
    return labels[rows].to(dtype).sub_(share)


def row_terms(diagonal: Tensor | float, others: Tensor) -> Tensor:
    """Return h, from each row's kernel value with itself and the sum of those with all `others`."""
    rows = len(others)
    return diagonal - 2 * others / (rows - 2) + others.sum() / ((rows - 1) * (rows - 2))


def rank_for(gram: Operator, least: int) -> int:
    """A wide kernel is nearly linear, and so needs a landmark for each column, with some to spare."""
    rows, width = gram.points.shape[1:]
    return min(max(least, 2 * width), max(_LEAF, _FACTOR_ENTRIES // rows), rows)


class Discrepancy:
    """With a `rank`, K is replaced by a Nyström factor, plus what that misses between near rows.

    The factor serves a wide kernel, and the near rows a narrow one. The replacement is a fixed matrix, so the
    test keeps its level however rough it is.
    """

    def __init__(self, gram: Operator, sizes: tuple[int, int], rank: int | None, weight: float = 1.0) -> None:
        n, m = sizes
        self.weights = [weight]
        self.share = n / (n + m)
        self.multiple = 1 / (n * (n - 1)) + 1 / (m * (m - 1)) + 2 / (n * m)
        self.matrix = _AllPairs(gram) if rank is None else _FactorAndLeaves(gram, rank)
        diagonal = self.matrix.diagonal.double()
        self.row_terms = row_terms(diagonal, self.matrix.row_sums().double() - diagonal)

    def __call__(self, labels: Tensor) -> Tensor:
        total = self.matrix.quadratic_form(labels, self.share)
        for first in range(0, len(labels), _CHUNK):
            rows = slice(first, first + _CHUNK)
            total -= self.row_terms[rows] @ centred(labels, rows, self.share, torch.float64).square_()
        return self.multiple * total[None]


class _AllPairs:
    def __init__(self, gram: Operator) -> None:
        self.gram = gram
        self.diagonal = gram.diagonal()[0]
        # Otherwise a strip of the matrix times many columns is quicker: a third of the time, on a CPU.
        is_spectral = any(isinstance(term, SpectralTerm) for term in gram.terms)
        self.is_fused = gram.backend == "keops" or is_spectral or gram.is_on_a_line

    def row_sums(self) -> Tensor:
        return self.gram.product(torch.ones_like(self.gram.points[..., :1]))[0, :, 0]

    def quadratic_form(self, labels: Tensor, share: float) -> Tensor:
        dtype = self.gram.points.dtype
        if self.is_fused:
            parts = (centred(part, slice(None), share, dtype) for part in labels.split(128, 1))
            return torch.cat([(part * self.gram.product(part[None])[0]).double().sum(0) for part in parts])
        signs = centred(labels, slice(None), share, dtype)
        total = signs.new_zeros(signs.shape[1], dtype=torch.float64)
        for first in range(0, len(signs), _STRIP):
            rows = slice(first, first + _STRIP)
            strip = self.gram.block(rows, slice(first, None)).matrix()[0]
            strip[:, _STRIP:] *= 2  # for the mirror image below the diagonal
            total += (signs[rows] * (strip @ signs[first:])).double().sum(0)
        return total


class _FactorAndLeaves:
    """Both parts are in float32, and of the kernel centred on the landmarks, which changes no CFD²."""

    def __init__(self, gram: Operator, rank: int) -> None:
        count = gram.points.shape[1]
        self.order = leaf_order(gram.points[0], _LEAF)
        self.factor = gram.points.new_empty((count, rank), dtype=torch.float32)
        self.remainders = gram.points.new_zeros((-(-count // _LEAF), _LEAF, _LEAF), dtype=torch.float32)
        self.diagonal = gram.points.new_empty(count, dtype=torch.float64)
        landmarks = torch.arange(rank, device=self.order.device)[None]
        for places, leaves in self._chunks():
            rows = self.order[places]
            part = gram.on_rows(torch.cat([landmarks[0], rows])).map_points(Tensor.double)
            factor, diagonal = (each[0, rank:] for each in nystrom(part, landmarks, landmarks >= 0))
            part = part.on_rows(slice(rank, None))
            centre = _in_leaves((part.diagonal()[0] - diagonal)[:, None] / 2)
            is_row = _in_leaves(torch.ones_like(diagonal)[:, None])
            features = _in_leaves(factor)
            sets = _in_leaves(torch.arange(len(rows), device=rows.device)[:, None])[..., 0]
            missed = part.in_sets(sets).matrix() - centre - centre.mT - features @ features.mT
            self.remainders[leaves] = (missed * is_row * is_row.mT).float()
            self.factor[places] = factor.float()
            self.diagonal[rows] = diagonal

    def _chunks(self) -> Iterator[tuple[slice, slice]]:
        """Yield places in the order of the leaves, and the leaves that they make up."""
        for first in range(0, len(self.order), _CHUNK):
            yield slice(first, first + _CHUNK), slice(first // _LEAF, (first + _CHUNK) // _LEAF)

    def row_sums(self) -> Tensor:
        ordered = self.factor @ self.factor.sum(0) + self.remainders.sum(2).flatten()[: len(self.order)]
        return ordered[self.order.argsort()]

    def quadratic_form(self, labels: Tensor, share: float) -> Tensor:
        sums = self.factor.new_zeros(self.factor.shape[1], labels.shape[1])
        total = sums.new_zeros(labels.shape[1], dtype=torch.float64)
        for places, leaves in self._chunks():
            signs = centred(labels, self.order[places], share, torch.float32)
            sums.addmm_(self.factor[places].T, signs)
            signs = _in_leaves(signs)
            total += (self.remainders[leaves] @ signs).mul_(signs).sum((0, 1))
        return total + sums.double().square().sum(0)


def _in_leaves(values: Tensor) -> Tensor:
    """From (rows, k) to (leaves, rows of a leaf, k), with zeros to fill the last leaf."""
    return torch.nn.functional.pad(values, (0, 0, 0, -len(values) % _LEAF)).unflatten(0, (-1, _LEAF))
