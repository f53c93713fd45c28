"""What the iterative methods share: a linear system to work on, and the best answer so far."""

import math
from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from torchcfd.solvers.problem import Iterate, Problem, Subset

# A stopping rule. It takes a step, H times the step, its squared error in the energy norm, and H's diagonal.
Enough = Callable[[Tensor, Tensor, Tensor, Tensor], Tensor]


class System(Protocol):
    """Products and linear solves with a problem's H. `work` counts them, in the solver's own unit."""

    problem: Problem
    work: int

    @property
    def crowd(self) -> float:
        """If more than this share of the free rows are to move at once, `guess` should say which."""

    def product(self, values: Tensor) -> Tensor:
        """H times (B, n) values, in float64."""

    def rough_product(self, values: Tensor) -> Tensor:
        """As `product`, but possibly in float32. It is accurate enough to start a round of pivoting."""

    def offset(self, move: Tensor, free: Subset) -> Tensor:
        """Return a step on the `free` rows that cancels much of `move`'s effect on the gradient.

        It takes no product with the kernel, and may be zero.
        """

    def guess(self, masses: Tensor, gradient: Tensor, free: Subset) -> Tensor | None:
        """Return masses whose rows are nearly on the right bounds, given an optimum on the `free` rows.

        It takes no product with the kernel. None means that the system cannot guess.
        """

    def newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough
    ) -> tuple[Tensor, Tensor]:
        """Return d and H d, where d minimises dᵀ(H + diag(barrier)) d / 2 − rhsᵀd.

        d is zero off the `free` rows, and sums to zero in each group. A direct method ignores `enough`.
        """


class Search:
    """Keeps the best masses offered for each problem: the first to converge, or else the lowest in value."""

    def __init__(self, system: System, tol: float, max_iter: int) -> None:
        self.system = system
        self.problem = system.problem
        self.tol = tol
        self.max_iter = max_iter
        start = self.problem.start
        self.best = Iterate(start, torch.zeros_like(start), torch.zeros_like(self.problem.group[:, 0]))
        self.lowest = torch.full_like(self.problem.scale, math.inf)
        self.open = torch.ones_like(self.problem.scale, dtype=torch.bool)
        self.solved = (
            False  # whether no problem is open; a Python bool, so reading it needs no synchronisation
        )

    @property
    def over(self) -> bool:
        return self.system.work >= self.max_iter or self.solved

    def gradient(self, masses: Tensor) -> Tensor:
        return self.system.rough_product(masses) - self.problem.embedding

    def eased(self, moved: Tensor, masses: Tensor, free: Subset) -> Tensor:
        """Return the starting point of a round, after `masses` have been `moved` onto their bounds."""
        return moved if masses is self.problem.start else moved + self.system.offset(moved - masses, free)

    def guess(self, masses: Tensor, gradient: Tensor, free: Subset) -> Tensor | None:
        return self.system.guess(masses, gradient, free)

    def step(self, masses: Tensor, gradient: Tensor, free: Subset, enough: Enough) -> tuple[Tensor, Tensor]:
        """Return the step to the optimum on the `free` rows, and the change in the gradient."""
        return self.system.newton(-gradient, free, None, enough)

    def revise(
        self, masses: Tensor, may_release: Tensor, swaps: Tensor, settled: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Pivot on any further constraints. Return the round's `swaps` and `settled`, updated for them."""
        return swaps, settled

    def _evaluate(self, masses: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the gradient to keep, the residual and the value."""
        return gradient, self.problem.residual(masses, gradient), self.problem.value(masses, gradient)

    def _keep(self, better: Tensor) -> None:
        """Store anything else that goes with the best masses, for the problems that are now `better`."""

    def offer(self, masses: Tensor, problems: Tensor | None = None) -> Tensor:
        """Make the masses feasible, keep them for the `problems` they improve, and return their gradient."""
        problem = self.problem
        masses = problem.repair(masses)
        gradient = self.system.product(masses) - problem.embedding
        considered = self.open if problems is None else self.open & problems
        kept, residual, value = self._evaluate(masses, gradient)
        converged = considered & (residual <= self.tol)
        better = converged | (considered & ~(value >= self.lowest))
        self.best = Iterate(
            torch.where(better[:, None], masses, self.best.masses),
            torch.where(better[:, None], kept, self.best.gradient),
            torch.where(self.open, min(self.system.work, self.max_iter), self.best.iterations),
        )
        self._keep(better)
        self.lowest = torch.where(better, value, self.lowest)
        self.open = self.open & ~converged
        self.solved = not self.open.any()
        return gradient
