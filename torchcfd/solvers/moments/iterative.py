"""Moments in the matrix-free solver. Its preconditioner meets them exactly, so they cost no passes."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchcfd.solvers import iterative
from torchcfd.solvers.moments import dense, held
from torchcfd.solvers.moments.held import Hold
from torchcfd.solvers.preconditioner import Preconditioner
from torchcfd.solvers.problem import Problem, Subset
from torchcfd.solvers.search import Enough


class _Preconditioner(Preconditioner):
    """Keeps the constraints E = [1, F], where the plain preconditioner keeps only each group's sum."""

    hold: Hold | None = None

    def update_for(self, free: Tensor, barrier: Tensor | None, hold: Hold) -> None:
        if self.hold is None or not torch.equal(hold.held, self.hold.held):
            self.free = None
        self.hold = hold
        self.update(free, barrier)

    def _constrain(self, free: Tensor) -> Tensor:
        assert self.hold is not None
        problem = self.problem
        member = problem.coupling.member[0]
        self.features = pad(held.moments_of(problem).features[0], (1, 0), value=1.0)
        columns = (self.features * free.T / problem.within).T.contiguous()
        self.divided = torch.cat([self.factor.divide(each[None]) for each in columns]).T  # D⁻¹ E
        each_group = member[..., None] * self.divided  # (G, n, 1 + m)
        self.root, self.used = held.factor_constraints(problem, self.hold, each_group.mT @ self.features)
        loads = self.factor.project(each_group.transpose(0, 1).flatten(1)[None])[0]
        loads = loads.T.reshape(*self.used.shape, self.factor.rank) * self.used[..., None]
        return torch.linalg.solve_triangular(self.root, loads, upper=False).mT

    def _divide_held(self, values: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        coupling = self.problem.coupling
        short = (coupling.member[0] * values) @ self.divided - pad(gap[0], (1, 0))
        multipliers = torch.cholesky_solve(short.where(self.used, 0.0)[..., None], self.root)[..., 0]
        rest = values - coupling.pick((self.features @ multipliers.T)[None])
        return self.factor.divide(rest / self.problem.within), multipliers[None, :, 1:]

    def solve(self, residual: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
        """Return d and λ with M d + F λ = residual and Fᵀd − give·λ = gap, where M approximates H."""
        first = self._divide_held(residual, gap)
        return self._divide_held(residual - self.explained(first[0]), gap)


class HeldIterativeSystem(iterative.IterativeSystem):
    @cached_property
    def preconditioner(self) -> _Preconditioner:
        return _Preconditioner(self.problem, self.split)

    def eased(self, move: Tensor, free: Subset, hold: Hold) -> Tensor:
        if self._is_direct(self._support(free.rows)):
            return torch.zeros_like(move)
        self.preconditioner.update_for(free.rows, None, hold)
        pull = move * 0 if self.problem.gram.is_factored else self.preconditioner.smooth_product(move)
        return free.centred(self.preconditioner.solve(free.centred(-pull), hold.gap)[0])

    def held_newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor]:
        problem = self.problem
        support = self._support(free.rows)
        if support is not None and self._is_direct(support) and barrier is None:
            step, multipliers = dense.on_free_rows(problem, rhs, support, problem.ridge, hold)
            return step, self._pass(step, support) + held.force(problem, multipliers), multipliers
        self.preconditioner.update_for(free.rows, barrier, hold)
        step, multipliers = self.preconditioner.solve(torch.zeros_like(rhs), hold.gap)
        change = held.force(problem, multipliers)
        if barrier is None and problem.relative(free.centred(change), problem.start) < self.tol / 10:
            change = change - free.centred(change)  # the step is so short that M can stand in for H
        else:
            change = change + self._pass(step, support, in_float32=True)
        barrier = torch.zeros_like(rhs) if barrier is None else barrier
        residual = free.centred(rhs - change - barrier * step)
        more_step, more_change, more_multipliers = self._descend(
            residual, free, barrier, lambda d, hd, *rest: enough(step + d, change + hd, *rest), hold
        )
        return free.centred(step + more_step), change + more_change, multipliers + more_multipliers

    def _descend(
        self, residual: Tensor, free: Subset, barrier: Tensor, enough: Enough, hold: Hold
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Projected conjugate gradients, in the masses and in each regularised moment's slack.

        Each projection moves what lies in the span of F from the residual to λ (Gould, Hribar and Nocedal
        2001).
        """
        problem = self.problem
        support = self._support(free.rows)
        give = hold.give
        step, change, direction = torch.zeros_like(residual).expand(3, -1, -1)
        multipliers, slack, along = torch.zeros_like(give).expand(3, -1, -1, -1)
        first = self.work
        previous = torch.ones_like(problem.scale)
        peak = torch.zeros_like(problem.scale)
        while self.work < self.max_iter:
            guess, more = self.preconditioner.solve(residual, give * slack)
            force = held.force(problem, more)
            residual = residual - free.centred(force)
            change = change + force
            multipliers = multipliers + more
            slack = slack + more
            size = residual.norm(dim=1)
            error = (guess * residual).sum(1) + (give * slack.square()).sum()
            if self._is_done(enough if self.work > first else None, step, change, error, size, peak):
                break
            ratio = error / previous
            previous = error
            peak = torch.maximum(peak, size)
            direction = guess + ratio * direction
            along = slack + ratio * along
            image = self._pass(direction, support, in_float32=True)
            pushed = free.centred(image + barrier * direction)
            curvature = (direction * pushed).sum(1) + (give * along.square()).sum()
            length = torch.where(curvature > 0, error / curvature, torch.nan)
            step = step + length * direction
            change = change + length * image
            residual = residual - length * pushed
            slack = slack - length * along
        return step, change, multipliers


def adjoint(
    problem: Problem, rhs: Tensor, free: Tensor, binding: Tensor, tol: float, max_iter: int
) -> tuple[Tensor, Tensor]:
    multipliers = torch.zeros_like(held.moments_of(problem).features)

    def solver(
        b: int, rows: Tensor | slice, single: Problem, part: Problem, bar: object
    ) -> iterative.Refining:
        system = HeldIterativeSystem(part, tol, max_iter, bar)
        hold = held.in_place(single, binding[b : b + 1, rows])

        def newton(remaining: Tensor, among: Subset, enough: Enough) -> tuple[Tensor, Tensor | float]:
            step, _, more = system.held_newton(remaining, among, None, enough, hold)
            multipliers[b] += problem.coupling.member[b, : more.shape[1]].T @ more[0]  # on bound rows too
            return step, held.force(part, more)

        return system, newton

    return iterative.adjoint_by(solver, problem, rhs, free, tol), multipliers
