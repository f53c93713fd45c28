"""Pivoting and the central path, with moments. Each is free, or held at one end of its range."""

import torch
from torch import Tensor

from torchcfd.solvers import interior_point
from torchcfd.solvers.moments import held
from torchcfd.solvers.moments.held import HeldIterate, HeldSystem, Hold
from torchcfd.solvers.problem import Subset
from torchcfd.solvers.search import Enough, Search, System


class HeldSearch(Search):
    """A search that also pivots on the moments. `side` is −1 or 1 for one held at a bound, and 0 if free."""

    def __init__(self, system: System, tol: float, max_iter: int, guess: Tensor | None = None) -> None:
        """The signs of a `guess` at the multipliers say which moments to hold first."""
        super().__init__(system, tol, max_iter)
        self.solver: HeldSystem = system  # type: ignore[assignment]
        self.multipliers = self.kept = torch.zeros_like(held.means(self.problem, self.problem.start))
        self.leeway = held.moments_of(self.problem).leeway[:, None].expand_as(self.kept)
        self.take_sides(self.kept if guess is None else guess.nan_to_num(0.0).sign())

    def take_sides(self, side: Tensor) -> None:
        self.side = side.masked_fill(self.leeway == 0, 1)
        self.shift = torch.zeros_like(side)

    def _ends(self) -> Tensor:
        return torch.where(self.side == 0, 0.0, self.side * self.leeway)

    def _hold(self, masses: Tensor) -> Hold:
        gap = self._ends() + self.shift - held.means(self.problem, masses)
        return Hold(self.side != 0, gap, torch.zeros_like(gap))

    def eased(self, moved: Tensor, masses: Tensor, free: Subset) -> Tensor:
        return moved + self.solver.eased(moved - masses, free, self._hold(moved))

    def guess(self, masses: Tensor, gradient: Tensor, free: Subset) -> Tensor | None:
        return None  # the system's guess would ignore the moments

    def step(self, masses: Tensor, gradient: Tensor, free: Subset, enough: Enough) -> tuple[Tensor, Tensor]:
        step, change, self.multipliers = self.solver.held_newton(
            -gradient, free, None, enough, self._hold(masses)
        )
        return step, change

    def revise(
        self, masses: Tensor, may_release: Tensor, swaps: Tensor, settled: Tensor
    ) -> tuple[Tensor, Tensor]:
        means = held.means(self.problem, masses)
        passed = (self.side == 0) & (means.abs() > self.leeway + held.PRECISION / 100)
        inward = (self.side * self.multipliers < 0) & (self.leeway > 0) & may_release[..., None]
        missed = (means - self._ends()) * (self.side != 0)
        swaps = swaps + (passed | inward).sum((1, 2))[:, None]
        # Once the active set is stable, shift the bounds to cancel the error of the regularisation.
        self.shift = torch.where((swaps == 0)[..., None], self.shift - missed, 0.0)
        self.side = torch.where(passed, means.sign(), self.side * ~inward)
        return swaps, settled & (held.breach(self.problem, masses, self.multipliers) <= held.PRECISION)

    def _evaluate(self, masses: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        problem = self.problem
        multipliers = self.multipliers.nan_to_num(0.0)
        outside = (held.means(problem, masses).abs() - self.leeway).clamp(min=0).amax((1, 2))
        value = problem.value(masses, gradient) + 1e6 * problem.scale * outside
        gradient = gradient + held.force(problem, multipliers)
        return (
            gradient,
            held.residual(problem, masses, gradient, held.breach(problem, masses, multipliers)),
            value,
        )

    def _keep(self, better: Tensor) -> None:
        self.kept = torch.where(better[:, None, None], self.multipliers.nan_to_num(0.0), self.kept)


class _HeldPath(interior_point.Path):
    """The central path with one more variable for each moment: its distance from its lower bound."""

    search: HeldSearch

    def _variables(self) -> tuple[Tensor, Tensor, Tensor]:
        leeway = self.search.leeway.flatten(1)
        ranged = (leeway > 0) & leeway.isfinite()
        of_moments = leeway.where(ranged, 0.0), 2 * leeway, ranged
        start, upper, live = (
            torch.cat(both, 1) for both in zip(super()._variables(), of_moments, strict=True)
        )
        return start, upper, live

    def _newton(self, push: Tensor, barrier: Tensor, enough: Enough) -> tuple[Tensor, Tensor]:
        search = self.search
        problem = self.problem
        n = self.masses.shape[1]
        slack, ranged, pushed, stiffness = (
            each[:, n:].view_as(search.kept) for each in (self.slacks[0], self.bounded[0], push, barrier)
        )
        give = torch.where(ranged, 1 / stiffness, 0.0)
        gap = (slack - search.leeway).where(ranged, 0.0) + give * pushed - held.means(problem, self.masses)
        hold = Hold(search.leeway.isfinite(), gap, give)
        step, change, search.multipliers = search.solver.held_newton(
            push[:, :n] - self.gradient, self.rows, barrier[:, :n], enough, hold
        )
        step = torch.cat([step, (give * (pushed + search.multipliers)).flatten(1)], 1)
        return step, change - held.force(problem, search.multipliers)

    def rounded(self) -> Tensor:
        search = self.search
        n = self.masses.shape[1]
        low, high = (self.duals > self.problem.scale[:, None] * self.slacks)[..., n:].double()
        search.take_sides((high - low).view_as(search.kept))
        return super().rounded()


def minimise_held(search: HeldSearch, masses: Tensor, rounds: int) -> HeldIterate:
    iterate = interior_point.minimise(search, masses, rounds, _HeldPath)
    return HeldIterate(iterate, held.by_row(search.problem, search.kept))
