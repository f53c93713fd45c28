"""The ``torch`` back end: plain tensor operations on tiles of the Gram matrix."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.kernels.formulas import evaluate, family_and_degree
from torchcfd.support.backpropagation import engine_gradients
from torchcfd.support.ops import autograd_inside_operator

# A squared distance below this share of the squared norms has lost too many digits in a matrix product.
_CANCELLATION = 0.03
_BY_MATRIX_PRODUCT = ("energy", "gaussian", "matern", "cosine")


def _budget(x: Tensor) -> int:
    """Return the number of entries in a tile: as many as stay in a CPU's cache, or keep a GPU busy."""
    return 2**18 if x.device.type == "cpu" else 2**25


class _Summed(torch.autograd.Function):
    """Σₖ |xₖ − yₖ| to the power 1 or 2, differentiable in x, a few rows at a time.

    On CUDA the backward pass of ``cdist`` holds every coordinate's difference at once.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor, power: int) -> Tensor:
        ctx.power = power
        ctx.save_for_backward(x, y)
        return _summed(x.detach(), y, power)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        x, y = ctx.saved_tensors
        height = max(1, _budget(x) // y.numel())
        parts = []
        for rows, pull in zip(x.split(height, 1), upstream.split(height, 1), strict=True):
            slopes = rows[:, :, None] - y[:, None]
            parts.append((slopes.sign_() if ctx.power == 1 else slopes).mul_(pull[..., None]).sum(2))
        return ctx.power * torch.cat(parts, 1), None, None


def _summed(x: Tensor, y: Tensor, power: int) -> Tensor:
    if x.requires_grad and x.device.type != "cpu":
        return _Summed.apply(x, y, power)
    distances = torch.cdist(x, y, p=power, compute_mode="donot_use_mm_for_euclid_dist")
    return distances if power == 1 else distances.square()


class DensePairs:
    """All pairs of x (B, n, d) and y (B, m, d), as (B, n, m) tensors. y takes no gradient."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x = x
        self.y = y

    def without_last(self, count: int) -> tuple["DensePairs", Sequence[Tensor], Sequence[Tensor]]:
        """The pairs without their last columns, and those columns on each side."""
        of_x = self.x[:, :, None, -count:].unbind(3)
        of_y = self.y[:, None, :, -count:].unbind(3)
        return type(self)(self.x[..., :-count], self.y[..., :-count]), of_x, of_y

    def inner(self) -> Tensor:
        return self.x @ self.y.mT

    def difference(self) -> Tensor:
        return self.x[:, :, None] - self.y[:, None]

    def l1_distance(self) -> Tensor:
        return _summed(self.x, self.y, 1)

    def squared_distance(self) -> Tensor:
        x = self.x
        y = self.y
        # On a GPU, taking all the differences is cheaper than the synchronisation that finds the close pairs.
        if x.shape[-1] <= 2 or (x.device.type != "cpu" and x.numel() * y.shape[1] <= _budget(x)):
            return self.difference().square().sum(-1)
        norms = x.square().sum(-1)[:, :, None] + y.square().sum(-1)[:, None]
        squares = torch.baddbmm(norms, x, y.mT, alpha=-2)
        b, i, j = (squares <= _CANCELLATION * norms.detach()).nonzero(as_tuple=True)
        if len(b) * x.shape[-1] > max(4 * squares.numel(), _budget(x) // 4):
            return _summed(x, y, 2)
        return squares.index_put_((b, i, j), (x[b, i] - y[b, j]).square().sum(-1))

    def distance(self) -> Tensor:
        squares = self.squared_distance()
        if not squares.requires_grad:
            return squares.sqrt_()
        equal = squares == 0
        return squares.masked_fill(equal, 1).sqrt().masked_fill(equal, 0)


class DirectPairs(DensePairs):
    """Takes every distance from the differences, since to find the close pairs is to wait for the device."""

    def squared_distance(self) -> Tensor:
        if self.x.numel() * self.y.shape[1] <= _budget(self.x):
            return self.difference().square().sum(-1)
        return _summed(self.x, self.y, 2)


def tiles(formula: str, x: Tensor, y: Tensor) -> Iterator[tuple[slice, slice, slice]]:
    """Cut (problems, rows, columns) into pieces within the budget."""
    batch, n, width = x.shape
    m = y.shape[1]
    budget = _budget(x)
    if family_and_degree(formula)[0] not in _BY_MATRIX_PRODUCT:
        budget = 4 * budget // max(width, 4)  # these may hold every coordinate's difference
    rows = max(1, min(n, max(int(budget**0.5), budget // max(m, 1))))
    columns = max(1, min(m, budget // rows))
    problems = max(1, budget // (rows * columns))
    for b in range(0, batch, problems):
        for i in range(0, n, rows):
            for j in range(0, m, columns):
                yield slice(b, b + problems), slice(i, i + rows), slice(j, j + columns)


def differentiate(
    function: Callable[..., Tensor], inputs: Sequence[Tensor], cotangent: Tensor
) -> list[Tensor]:
    """Return the gradients of sum(cotangent * function(*inputs)), from inside an operator."""
    # A GPU's backward pass would otherwise run on another thread, outside the caller's contexts.
    with autograd_inside_operator(), torch.autograd.set_multithreading_enabled(False):
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        return engine_gradients(function(*leaves), leaves, cotangent)


def matrix(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, pairs: type = DensePairs
) -> Tensor:
    out = x.new_empty(len(x), x.shape[1], y.shape[1])
    for b, i, j in tiles(formula, x, y):
        out[b, i, j] = evaluate(formula, pairs(x[b, i], y[b, j]), parameters)
    return out


def product(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor, pairs: type = DensePairs
) -> Tensor:
    out = x.new_zeros(len(x), x.shape[1], v.shape[2])
    for b, i, j in tiles(formula, x, y):
        out[b, i] += evaluate(formula, pairs(x[b, i], y[b, j]), parameters) @ v[b, j]
    return out


def pull_back(
    formula: str,
    parameters: Sequence[Tensor],
    x: Tensor,
    y: Tensor,
    cotangent: Callable[[slice, slice, slice], Tensor],
    pairs: type = DensePairs,
) -> list[Tensor]:
    """Return the gradients of sum(K * C) in x and the parameters. `cotangent` gives each tile of C."""
    totals = [torch.zeros_like(tensor) for tensor in (x, *parameters)]
    for b, i, j in tiles(formula, x, y):

        def tile(rows: Tensor, *values: Tensor, columns: Tensor = y[b, j]) -> Tensor:
            return evaluate(formula, pairs(rows, columns.detach()), values)

        parts = differentiate(tile, (x[b, i], *parameters), cotangent(b, i, j))
        for total, part in zip((totals[0][b, i], *totals[1:]), parts, strict=True):
            total += part
    return totals


def gradient(
    formula: str,
    parameters: Sequence[Tensor],
    x: Tensor,
    y: Tensor,
    u: Tensor,
    v: Tensor,
    pairs: type = DensePairs,
) -> list[Tensor]:
    return pull_back(formula, parameters, x, y, lambda b, i, j: u[b, i] @ v[b, j].mT, pairs)
