"""Moments in the solvers that store the Gram matrix."""

import torch
from torch import Tensor

from torchcfd.solvers import active_set, dense, qpth
from torchcfd.solvers.memory import in_parts
from torchcfd.solvers.moments import held
from torchcfd.solvers.moments.held import Found, Hold
from torchcfd.solvers.moments.search import HeldSearch, minimise
from torchcfd.solvers.problem import Iterate, Problem, Subset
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
    own = part.gram.matrix() if matrix is None else matrix[:, rows[:, None], rows]
    free = part.among(part.active)
    step[:, rows], multipliers = newton(part, own, rhs[:, rows], free, diagonal[:, rows], hold)
    return step, multipliers


class _System(dense.DenseSystem):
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


def _joined(parts: list[Found]) -> Found:
    return Found(
        Iterate.joined([each.iterate for each in parts]), torch.cat([each.multipliers for each in parts])
    )


def _in_torch(
    problem: Problem, masses: Tensor, guess: Tensor | None, rounds: int, tol: float, max_iter: int
) -> Found:
    def pivoted(at: slice, part: Problem) -> Found:
        signs = None if guess is None else held.by_group(part, guess[at])
        return minimise(HeldSearch(_System(part), tol, max_iter, signs), masses[at], rounds)

    return _joined(in_parts(problem, dense.MATRICES, pivoted))


def by_pivoting(problem: Problem, tol: float, max_iter: int) -> Found:
    rounds = active_set.rounds_within(max_iter)
    if not dense.runs_natively(problem):
        return _in_torch(problem, problem.start, None, rounds, tol, max_iter)
    multipliers = torch.empty_like(held.means(problem, problem.start))
    found = active_set.pivot_natively(problem, rounds, *held.moments_of(problem), multipliers)
    found.gradient.add_(held.force(problem, multipliers.nan_to_num_(0.0)))
    missed = held.breach(problem, found.masses, multipliers)
    by_row = held.by_row(problem, multipliers)
    unsettled = (~(held.residual(problem, found.masses, found.gradient, missed) <= tol)).nonzero()[:, 0]
    if len(unsettled):
        again = problem.select(unsettled), found.masses[unsettled], by_row[unsettled]
        better, by_row[unsettled] = _in_torch(*again, 3, tol, max_iter - rounds)
        found.improve(unsettled, better)
    return Found(found, by_row)


def by_qpth(problem: Problem, tol: float, max_iter: int) -> Found:
    capped = bool(problem.upper.isfinite().any())

    def finished(_: slice, part: Problem) -> Found:
        system = _System(part)
        masses = qpth.first_guess(system, capped, max_iter)
        return minimise(HeldSearch(system, tol, max_iter), masses, 2 * qpth.ROUNDS)

    return _joined(in_parts(problem, qpth.matrices(capped), finished))


def adjoint(
    problem: Problem, rhs: Tensor, free: Tensor, binding: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    def solved(at: slice, part: Problem) -> tuple[Tensor, Tensor]:
        hold = held.in_place(part, binding[at])
        step, multipliers = newton(part, part.gram.matrix(), rhs[at], part.among(free[at]), part.ridge, hold)
        return step, held.by_row(part, multipliers)

    steps, multipliers = zip(*in_parts(problem, dense.MATRICES, solved), strict=True)
    return torch.cat(steps), torch.cat(multipliers)
