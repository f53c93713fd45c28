"""The ``torch`` back end: plain tensor operations on tiles of the Gram matrix."""

from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from torchcfd.kernels.formulas import evaluate, family_and_degree
from torchcfd.support.ops import autograd_inside_operator

# A squared distance below this share of the squared norms has lost too many digits in a matrix product.
_CANCELLATION = 0.03
_BY_MATRIX_PRODUCT = ("energy", "gaussian", "matern", "cosine")


class DensePairs:
    """All pairs of x (B, n, d) and y (B, m, d), as (B, n, m) tensors."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        self.x, self.y = x, y

    def inner(self) -> Tensor:
        return self.x @ self.y.mT

    def difference(self) -> Tensor:
        return self.x[:, :, None] - self.y[:, None]

    def l1_distance(self) -> Tensor:
        return torch.cdist(self.x, self.y, p=1)

    def squared_distance(self) -> Tensor:
        x, y = self.x, self.y
        if x.shape[-1] <= 2:
            return self.difference().square().sum(-1)
        norms = x.square().sum(-1)[:, :, None] + y.square().sum(-1)[:, None]
        squares = torch.baddbmm(norms, x, y.mT, alpha=-2)
        b, i, j = (squares <= _CANCELLATION * norms.detach()).nonzero(as_tuple=True)
        if len(b) * x.shape[-1] > 4 * squares.numel():
            return torch.cdist(x, y, compute_mode="donot_use_mm_for_euclid_dist").square()
        return squares.index_put_((b, i, j), (x[b, i] - y[b, j]).square().sum(-1))

    def distance(self) -> Tensor:
        squares = self.squared_distance()
        if not squares.requires_grad:
            return squares.sqrt_()
        equal = squares == 0
        return squares.masked_fill(equal, 1).sqrt().masked_fill(equal, 0)


def tiles(formula: str, x: Tensor, y: Tensor) -> Iterator[tuple[slice, slice, slice]]:
    """Cut (problems, rows, columns) into pieces that stay in a CPU's cache, or fill a GPU."""
    (batch, n, width), m = x.shape, y.shape[1]
    budget = 2**18 if x.device.type == "cpu" else 2**25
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
    with autograd_inside_operator():
        leaves = [tensor.detach().requires_grad_() for tensor in inputs]
        return list(torch.autograd.grad(function(*leaves), leaves, cotangent, materialize_grads=True))


def matrix(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor) -> Tensor:
    out = x.new_empty(len(x), x.shape[1], y.shape[1])
    for b, i, j in tiles(formula, x, y):
        out[b, i, j] = evaluate(formula, DensePairs(x[b, i], y[b, j]), parameters)
    return out


def product(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    out = x.new_zeros(len(x), x.shape[1], v.shape[2])
    for b, i, j in tiles(formula, x, y):
        out[b, i] += evaluate(formula, DensePairs(x[b, i], y[b, j]), parameters) @ v[b, j]
    return out


def pull_back(
    formula: str,
    parameters: Sequence[Tensor],
    x: Tensor,
    y: Tensor,
    cotangent: Callable[[slice, slice, slice], Tensor],
) -> list[Tensor]:
    """Return the gradients in x and the parameters of sum(K * cotangent), which is asked for tile by tile."""
    totals = [torch.zeros_like(tensor) for tensor in (x, *parameters)]
    for b, i, j in tiles(formula, x, y):

        def tile(rows: Tensor, *values: Tensor, columns: Tensor = y[b, j]) -> Tensor:
            return evaluate(formula, DensePairs(rows, columns.detach()), values)

        parts = differentiate(tile, (x[b, i], *parameters), cotangent(b, i, j))
        for total, part in zip((totals[0][b, i], *totals[1:]), parts, strict=True):
            total += part
    return totals


def gradient(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
) -> list[Tensor]:
    return pull_back(formula, parameters, x, y, lambda b, i, j: u[b, i] @ v[b, j].mT)
