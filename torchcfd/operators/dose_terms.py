"""A centred kernel times the centred energy kernel of a dose, as one term.

The points end in four columns (u, dose, w, t). u centres the covariates' kernel k, w centres the dose's, and
t subtracts a constant. An entry of the matrix is

    (k − u − u′)(−|dose − dose′| − w − w′) − t − t′
"""

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchcfd.kernels.formulas import DOSE_COLUMNS, undosed
from torchcfd.operators.backends import line, tiled
from torchcfd.operators.backends.choice import Backend
from torchcfd.operators.terms import Gradients, Term

_Factors = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]


class DoseTerm(Term):
    """The term for a kernel with a formula, which every back end evaluates in one pass."""

    def diagonal(self) -> Tensor:
        plain = Term(undosed(self.formula), self.x[..., :-DOSE_COLUMNS], None, self.parameters)
        u, _, w, t = self.x[..., -DOSE_COLUMNS:].unbind(2)
        return -2 * ((plain.diagonal() - 2 * u) * w + t)


def _centring(x: Tensor, y: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
    """Return two factors whose product is the centring, −u − u′."""
    of_x, of_y = (each[..., -DOSE_COLUMNS, None] for each in (x, y))
    return -torch.cat([of_x, torch.ones_like(of_x)], 2), torch.cat([torch.ones_like(of_y), of_y], 2)


def _features(at: slice, x: Tensor, y: Tensor, waves: Tensor) -> tuple[Tensor, Tensor]:
    """Return two factors whose product is the part of k that the frequencies `at` contribute."""
    left, right = ((each[..., :-DOSE_COLUMNS] @ waves[at].T).cos() for each in (x, y))
    return left * (2 / len(waves)), right


def _product(factors: _Factors, v: Tensor, x: Tensor, y: Tensor, waves: Tensor) -> Tensor:
    left, right = factors(x, y, waves)
    _, dose, w, t = x[..., -DOSE_COLUMNS:].split(1, 2)
    _, doses, ws, ts = y[..., -DOSE_COLUMNS:].split(1, 2)
    columns = (right[..., None] * v[:, :, None]).flatten(2)
    pulled = (line if line.runs_on(x.device) else tiled).product("energy", (), dose, doses, columns)
    pulled = pulled - w * columns.sum(1, keepdim=True) - ws.mT @ columns
    product = (left[..., None] * pulled.unflatten(2, (left.shape[2], -1))).sum(2)
    return product - t * v.sum(1, keepdim=True) - ts.mT @ v if factors is _centring else product


def _matrix(factors: _Factors, x: Tensor, y: Tensor, waves: Tensor) -> Tensor:
    left, right = factors(x, y, waves)
    of_x = x[:, :, None, -3:]
    of_y = y[:, None, :, -3:]
    of_dose = -(of_x[..., 0] - of_y[..., 0]).abs() - of_x[..., 1] - of_y[..., 1]
    matrix = left @ right.mT * of_dose
    return matrix - of_x[..., 2] - of_y[..., 2] if factors is _centring else matrix


class SpectralDoseTerm(DoseTerm):
    """The term for sampled frequencies. Each feature of k needs only a product with the dose's kernel."""

    def _blocks(self, columns: int) -> list[_Factors]:
        size = max(16, 2**20 // (len(self.x) * max(self.x.shape[1], self.columns.shape[1]) * max(columns, 1)))
        firsts = range(0, len(self.parameters[0]), size)
        return [_centring, *(functools.partial(_features, slice(first, first + size)) for first in firsts)]

    def _summed(self, piece: Callable[..., Tensor], columns: int) -> Tensor:
        parts = (piece(each, self.x, self.columns, *self.parameters) for each in self._blocks(columns))
        return functools.reduce(Tensor.add_, parts)

    def _gradients(self, piece: Callable[..., Tensor], cotangent: Tensor, columns: int) -> Gradients:
        inputs = self.x, self.columns, *self.parameters
        totals = [torch.zeros_like(each) for each in inputs]
        for factors in self._blocks(columns):
            torch._foreach_add_(
                totals, tiled.differentiate(functools.partial(piece, factors), inputs, cotangent)
            )
        return [*self._sides(*totals[:2]), totals[2]]

    def matrix(self, backend: Backend) -> Tensor:
        return self._summed(_matrix, 1)

    def product(self, backend: Backend, v: Tensor) -> Tensor:
        return self._summed(lambda factors, *rest: _product(factors, v, *rest), v.shape[2])

    def gradient(self, backend: Backend, u: Tensor, v: Tensor, wanted: Sequence[bool]) -> Gradients:
        return self._gradients(lambda factors, *rest: _product(factors, v, *rest), u, v.shape[2])

    def matrix_gradient(self, backend: Backend, cotangent: Tensor) -> Gradients:
        return self._gradients(_matrix, cotangent, 1)
