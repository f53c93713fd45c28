"""A primal-dual interior-point method: the fallback for problems on which pivoting does not converge."""

import torch
from torch import Tensor

from torchcfd.solvers.pivoting import pivot
from torchcfd.solvers.problem import Iterate
from torchcfd.solvers.search import Enough, Search

# Pivoting restarts from the central path at each of these duality gaps, relative to the ridge penalty.
_STAGES = (1e-3, 1e-6, 1e-9, 1e-12)
_STEPS_PER_STAGE = 60
_POLISHING_ROUNDS = 4


class Path:
    """A point near the central path: strictly feasible masses, and the bounds' slacks and duals (2, B, n)."""

    def __init__(self, search: Search) -> None:
        problem = search.problem
        self.search = search
        self.problem = problem
        self.masses = problem.start
        self.gradient = search.gradient(problem.start)
        start, upper, live = self._variables()
        self.bounded = torch.stack([live, live & upper.isfinite()])
        self.count = self.bounded.sum((0, 2)).clamp(min=1)[:, None]
        self.slacks = torch.stack([start, upper - start]).where(self.bounded, 1.0)
        self.rows = problem.among(problem.active)
        pull = self.rows.centred(self.gradient).abs() + problem.ridge * self.masses
        self.duals = (pull * self.masses).sum(1, keepdim=True) / self.count / self.slacks * self.bounded
        self.centring = torch.full_like(problem.scale[:, None], 0.2)

    def _variables(self) -> tuple[Tensor, Tensor, Tensor]:
        """Return the variables' first values, their upper bounds, and which of them take part.

        A subclass may add variables after the masses.
        """
        return self.problem.start, self.problem.upper, self.problem.active

    def _newton(self, push: Tensor, barrier: Tensor, enough: Enough) -> tuple[Tensor, Tensor]:
        return self.search.system.newton(push - self.gradient, self.rows, barrier, enough)

    @property
    def gap(self) -> Tensor:
        return (self.slacks * self.duals).sum((0, 2))

    def advance(self, problems: Tensor) -> None:
        """Take one Newton step along the path, on the marked `problems` (B,)."""
        gap = self.gap
        slacks = self.slacks
        duals = self.duals
        push = self.centring * gap[:, None] / self.count / slacks * self.bounded
        step, change = self._newton(
            push[0] - push[1],
            (duals / slacks).sum(0),
            lambda _step, _change, error, _diagonal: error <= 1e-3 * gap,
        )
        moving = (problems & step.isfinite().all(1))[:, None]
        step = step.where(moving, 0.0)
        change = change.where(moving, 0.0)
        in_slacks = torch.stack([step, -step]) * self.bounded
        in_duals = push - duals - duals / slacks * in_slacks
        steepest = torch.minimum(in_slacks / slacks, (in_duals / duals).where(self.bounded, 0.0)).amin((0, 2))
        length = (0.99 / (-steepest[:, None]).clamp(min=0.99)).where(moving, 0.0)
        self.masses = self.masses + length * step[:, : change.shape[1]]
        self.gradient = self.gradient + length * change
        self.slacks = slacks + length * in_slacks
        self.duals = duals + length * in_duals
        self.centring = (1 - length).square().clamp(0.05, 0.8).where(moving, self.centring)

    def rounded(self) -> Tensor:
        """The masses, with the rows that are heading for a bound put on it."""
        slacks, duals, bounded = (
            each[..., : self.masses.shape[1]] for each in (self.slacks, self.duals, self.bounded)
        )
        at_zero, at_upper = duals > self.problem.ridge * slacks
        nearer_zero = slacks[0] <= slacks[1].where(bounded[1], torch.inf)
        return torch.where(at_zero & nearer_zero, 0.0, torch.where(at_upper, self.problem.upper, self.masses))


def minimise(search: Search, masses: Tensor, rounds: int, kind: type[Path] = Path) -> Iterate:
    """Pivot from `masses` for up to `rounds` rounds, and follow the central path where that fails."""
    problem = search.problem
    pivot(search, masses, rounds)
    if search.solved:
        return search.best
    path = kind(search)
    for stage in _STAGES:
        for _ in range(_STEPS_PER_STAGE):
            far = search.open & (path.gap > stage * (problem.ridge * path.masses.square()).sum(1))
            if search.over or not far.any():
                break
            path.advance(far)
        path.gradient = search.offer(path.masses)
        if not search.over:
            pivot(search, path.rounded(), _POLISHING_ROUNDS)
        if search.over:
            break
    return search.best
