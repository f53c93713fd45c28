"""Moments in the solvers that store the Gram matrix."""

import torch
from torch import Tensor

from torchcfd.solvers import dense
from torchcfd.solvers.memory import in_parts
from torchcfd.solvers.moments import held
from torchcfd.solvers.moments.held import Hold
from torchcfd.solvers.problem import Problem, Subset
from torchcfd.solvers.search import Enough


def newton(
    problem: Problem, matrix: Tensor, rhs: Tensor, free: Subset, diagonal: Tensor, hold: Hold
) -> tuple[Tensor, Tensor]:
    """As ``dense.newton``, but it overwrites `matrix`, and also returns λ."""
    group = torch.where(free.rows, problem.group, -1)
    root, failed = torch.linalg.cholesky_ex(dense.hessian(problem, matrix, diagonal, group))
    features = torch.nn.functional.pad(held.moments_of(problem).features, (1, 0), value=1.0)
    columns = torch.cat(
        [(free.member.mT[..., None] * features[:, :, None]).flatten(2), free.centred(rhs)[..., None]], 2
    )
    halves = torch.linalg.solve_triangular(root, columns, upper=False)
    constraints = halves[..., :-1]
    half = halves[..., -1:]
    inner, used = held.factor_constraints(problem, hold, constraints.mT @ constraints)
    short = constraints.mT @ half - torch.nn.functional.pad(hold.gap, (1, 0)).flatten(1)[..., None]
    multipliers = torch.cholesky_solve(short.where(used[..., None], 0.0), inner)
    step = torch.linalg.solve_triangular(root.mT, half - constraints @ multipliers, upper=True)[..., 0]
    step = free.centred(step).masked_fill((failed != 0)[:, None], torch.nan)
    return step, multipliers.view(*hold.gap.shape[:2], -1)[..., 1:]


def on_free_rows(
    problem: Problem, rhs: Tensor, rows: Tensor, diagonal: Tensor, hold: Hold, matrix: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The same for one problem, with a matrix on the free `rows` alone."""
    part = problem.on_rows(rows)
    step = torch.zeros_like(rhs)
    block = part.gram.matrix() if matrix is None else matrix[:, rows[:, None], rows]
    free = part.among(part.active)
    step[:, rows], multipliers = newton(part, block, rhs[:, rows], free, diagonal[:, rows], hold)
    return step, multipliers


class HeldDenseSystem(dense.DenseSystem):
    def eased(self, move: Tensor, free: Subset, hold: Hold) -> Tensor:
        return torch.zeros_like(move)

    def held_newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor]:
        self.work = self.work + 1
        problem = self.problem
        diagonal = problem.ridge if barrier is None else problem.ridge + barrier
        step, multipliers = newton(problem, self.matrix.clone(), rhs, free, diagonal, hold)
        return step, self.product(step) + held.force(problem, multipliers), multipliers


def adjoint(
    problem: Problem, rhs: Tensor, free: Tensor, binding: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    def solved(at: slice, part: Problem) -> tuple[Tensor, Tensor]:
        hold = held.in_place(part, binding[at])
        step, multipliers = newton(part, part.gram.matrix(), rhs[at], part.among(free[at]), part.ridge, hold)
        return step, held.by_row(part, multipliers)

    steps, multipliers = zip(*in_parts(problem, dense.MATRICES, solved), strict=True)
    return torch.cat(steps), torch.cat(multipliers)
