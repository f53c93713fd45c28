"""Linear solves with stored Gram matrices, by Cholesky factorisation."""

import math
from typing import Any

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.solvers.memory import in_parts
from torchcfd.solvers.problem import Problem, Subset
from torchcfd.solvers.search import Enough

MATRICES = 5  # the n × n matrices that one problem holds at the peak
# The C++ solver gives a problem one thread and cannot be interrupted, so larger problems use PyTorch.
_NATIVE_ROWS = 2048


def runs_natively(problem: Problem) -> bool:
    return problem.gram.backend == "native" and problem.group.shape[1] <= _NATIVE_ROWS


def native_arguments(
    problem: Problem, matrix: Tensor, diagonal: Tensor, group: Tensor, at: slice
) -> tuple[Any, ...]:
    """What the C++ solvers take, for the problems `at`, whose Gram matrices are `matrix`."""
    coupling = problem.within[at], problem.between
    return matrix, problem.centre[at], diagonal[at], group[at], *coupling, problem.scale[at]


def hessian(problem: Problem, matrix: Tensor, diagonal: Tensor, group: Tensor) -> Tensor:
    """Overwrite `matrix` with a definite matrix that acts as H does on steps that keep the groups' sums.

    Rows of group −1 get a row of the identity, times the scale.
    """
    absent = group < 0
    scale = problem.scale[:, None]
    matrix.sub_(problem.centre[:, None]).sub_(problem.centre[:, :, None])
    height = max(1, 2**22 // group.numel())
    for rows, labels in zip(matrix.split(height, 1), group.split(height, 1), strict=True):
        inside = torch.addcmul(scale[..., None], rows, problem.within[:, None, None])
        torch.where(labels[..., None] == group[:, None], inside, rows * problem.between, out=rows)
    matrix.masked_fill_(absent[:, None], 0).masked_fill_(absent[:, :, None], 0)
    matrix.diagonal(dim1=1, dim2=2).add_(torch.where(absent, scale, diagonal))
    return matrix


def _newton_in_torch(
    problem: Problem, matrix: Tensor, diagonal: Tensor, group: Tensor, rhs: Tensor
) -> Tensor:
    # Only Cholesky here: PyTorch's batched LU crashes on a CPU once the number of threads has been set.
    root, failed = torch.linalg.cholesky_ex(hessian(problem, matrix, diagonal, group))
    members = problem.coupling.member * (group >= 0)[:, None]
    halves = torch.linalg.solve_triangular(root, torch.cat([members, rhs[:, None]], 1).mT, upper=False)
    indicators = halves[..., :-1]
    half = halves[..., -1:]
    schur = indicators.mT @ indicators + torch.diag_embed(members.sum(2) == 0)
    multipliers = torch.cholesky_solve(indicators.mT @ half, torch.linalg.cholesky_ex(schur)[0])
    step = torch.linalg.solve_triangular(root.mT, half - indicators @ multipliers, upper=True)[..., 0]
    return step.masked_fill((failed != 0)[:, None], torch.nan)


def newton(problem: Problem, matrix: Tensor, rhs: Tensor, free: Subset, diagonal: Tensor) -> Tensor:
    """The step of `System.newton`, with `diagonal` in place of the ridge. NaN where H is not definite."""
    group = torch.where(free.rows, problem.group, -1)
    rhs = free.centred(rhs)
    step = torch.zeros_like(rhs)
    if runs_natively(problem):
        native.call("newton", *native_arguments(problem, matrix, diagonal, group, slice(None)), rhs, step)
    elif len(rhs) > 1:
        step = _newton_in_torch(problem, matrix.clone(), diagonal, group, rhs)
    elif len(rows := free.rows[0].nonzero()[:, 0]):
        parts = (each[:, rows] for each in (diagonal, group, rhs))
        step[:, rows] = _newton_in_torch(problem.on_rows(rows), matrix[:, rows[:, None], rows], *parts)
    return free.centred(step)


class DenseSystem:
    """A `System` that stores K. Its unit of work is a factorisation."""

    crowd = math.inf

    def __init__(self, problem: Problem, work: int = 0) -> None:
        self.problem = problem
        self.work = work
        self.matrix = problem.gram.matrix()

    def product(self, values: Tensor) -> Tensor:
        coupling = self.problem.coupling
        return coupling.pick(self.matrix @ coupling.mix(values)) + self.problem.ridge * values

    rough_product = product

    def offset(self, move: Tensor, free: Subset) -> Tensor:
        return torch.zeros_like(move)

    def guess(self, masses: Tensor, gradient: Tensor, free: Subset) -> Tensor | None:
        return None

    def newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough
    ) -> tuple[Tensor, Tensor]:
        self.work += 1
        diagonal = self.problem.ridge if barrier is None else self.problem.ridge + barrier
        step = newton(self.problem, self.matrix, rhs, free, diagonal)
        return step, self.product(step)


def adjoint(problem: Problem, rhs: Tensor, free: Tensor, tol: float, max_iter: int) -> Tensor:
    """Solve on the free rows. The matrices are built again, which is cheaper than keeping them."""

    def step(at: slice, part: Problem) -> Tensor:
        return newton(part, part.gram.matrix(), rhs[at], part.among(free[at]), part.ridge)

    return torch.cat(in_parts(problem, MATRICES, step))
