"""Linear solves that store no matrix, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchcfd.operators.factorisation.splitting import Split
from torchcfd.operators.operator import Operator
from torchcfd.solvers import dense
from torchcfd.solvers.merging import Merged, merge
from torchcfd.solvers.preconditioner import Preconditioner, has_tiny_ridge, split_of
from torchcfd.solvers.problem import Problem, Subset
from torchcfd.solvers.search import Enough
from torchcfd.solvers.surrogate import INFLATION, minimise_surrogate
from torchcfd.support.progress import progress
from torchcfd.support.warnings import ConvergenceWarning, warn

_SINGLE_PRECISION_ROWS = 1000
_DIRECT_ROWS = 2000
_DRIFT = 1e-6  # float32 products can reduce a residual by about this factor, and no further


def _noise(problem: Problem) -> Tensor:
    """The norm of the error in a float32 product with a unit vector."""
    return 1e-7 * math.sqrt(problem.group.shape[1]) * problem.scale


def _in_single_precision(problem: Problem) -> Operator | None:
    """The Gram operator in float32, if its rounding is small beside the ridge."""
    gram = problem.gram
    if problem.group.shape[1] < _SINGLE_PRECISION_ROWS or gram.is_factored or gram.is_on_a_line:
        return None
    reach = torch.stack([term.x.abs().max() for term in gram.terms]).max()
    safe = (_noise(problem) < 0.03 * problem.row_ridge.min()) & (reach > 1e-6) & (reach < 1e6)
    return gram.in_float32() if safe & (problem.scale > 1e-20) & (problem.scale < 1e20) else None


class IterativeSystem:
    """A `System` for one problem that stores no matrix. Its unit of work is a pass over the kernel."""

    def __init__(self, problem: Problem, tol: float, max_iter: int, bar: Any) -> None:
        self.problem = problem
        self.tol = tol
        self.max_iter = max_iter
        self.bar = bar
        self.work = 0
        self.gram32 = _in_single_precision(problem)
        self.known: tuple[Tensor, Tensor] | None = None  # the last values that had a product in float64

    @cached_property
    def split(self) -> Split:
        return split_of(self.problem, self.gram32 is not None)

    @cached_property
    def preconditioner(self) -> Preconditioner:
        return Preconditioner(self.problem, self.split)

    @cached_property
    def surrogate(self) -> Preconditioner:
        inflation = 1.0 if self.problem.gram.is_factored else INFLATION
        return Preconditioner(self.problem, self.split.without_neighbours(inflation))

    @cached_property
    def crowd(self) -> float:
        """Where close rows are tied together, the surrogate misjudges a few in every round.

        Under a tiny ridge, its own solve takes longer than the rounds that it saves.
        """
        if has_tiny_ridge(self.problem):
            return math.inf
        return 0.04 if self.split.has_neighbours else 0.02

    def guess(self, masses: Tensor, gradient: Tensor, free: Subset) -> Tensor | None:
        return minimise_surrogate(self.surrogate, masses, gradient, free)

    def _support(self, rows: Tensor) -> Tensor | None:
        """Return the indices of the marked rows, if they are few enough to be worth a product of their own.

        Under poor overlap most weights are zero. Skipping their columns then saves more than symmetry does.
        """
        if self.problem.gram.is_factored:
            return None
        support = rows[0].nonzero()[:, 0]
        return support if 0 < len(support) < 0.45 * rows.shape[1] else None

    def _pass(self, values: Tensor, support: Tensor | None, in_float32: bool = False) -> Tensor:
        """Return H times values, by one pass over the kernel. The values are zero outside any `support`."""
        self.work += 1
        self.bar.update()
        gram = self.gram32 if in_float32 and self.gram32 is not None else self.problem.gram
        coupling = self.problem.coupling
        size = values.abs().max().clamp(min=1e-300)
        columns = coupling.split(values / size).to(torch.float32 if gram is self.gram32 else torch.float64)
        if support is not None:
            gram = gram.on_columns(support)
            columns = columns[:, support]
        return coupling.combine(gram.product(columns)) * size + self.problem.ridge * values

    def product(self, values: Tensor) -> Tensor:
        self.known = values, self._pass(values, self._support(values))
        return self.known[1]

    def rough_product(self, values: Tensor) -> Tensor:
        if self.gram32 is not None and self.work == 0:  # the first round ends before float32's limit matters
            return self._pass(values, self._support(values), in_float32=True)
        if self.gram32 is not None and self.known is not None:
            change = values - self.known[0]
            if self.problem.relative(_noise(self.problem) * change, values) < self.tol / 10:
                return self.known[1] + self._pass(change, self._support(change), in_float32=True)
        return self.product(values)

    def _is_direct(self, support: Tensor | None) -> bool:
        """Whether so few rows are free that a dense solve beats the preconditioner, which covers all rows."""
        return support is not None and len(support) <= min(_DIRECT_ROWS, self.problem.group.shape[1] // 4)

    def offset(self, move: Tensor, free: Subset) -> Tensor:
        if self.problem.gram.is_factored or self._is_direct(self._support(free.rows)):
            return torch.zeros_like(move)
        self.preconditioner.update(free.rows, None)
        return self.preconditioner(free.centred(-self.preconditioner.smooth_product(move)))

    def _is_done(
        self, enough: Enough | None, step: Tensor, change: Tensor, error: Tensor, size: Tensor, peak: Tensor
    ) -> bool:
        """Whether conjugate gradients should stop. `size` is the residual's norm, and `peak` its maximum."""
        done = ~(error > 0)
        if enough is not None:
            done |= enough(step, change, error, self.preconditioner.diagonal)
        if self.gram32 is not None:
            done |= size < _DRIFT * peak  # the caller starts again from an exact product
        return bool(done)  # the only synchronisation with the device in a pass

    def newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough
    ) -> tuple[Tensor, Tensor]:
        problem = self.problem
        support = self._support(free.rows)
        if support is not None and self._is_direct(support) and barrier is None:
            part = problem.on_rows(support)
            step = torch.zeros_like(rhs)
            rows = part.among(part.active)
            step[:, support] = dense.newton(part, part.gram.matrix(), rhs[:, support], rows, part.ridge)
            return step, self._pass(step, support)
        self.preconditioner.update(free.rows, barrier)
        step = torch.zeros_like(rhs)
        change = torch.zeros_like(rhs)
        direction = torch.zeros_like(rhs)
        residual = free.centred(rhs)
        previous = torch.ones_like(problem.scale)
        first = self.work
        peak = torch.zeros_like(previous)
        while self.work < self.max_iter:
            guess = self.preconditioner(residual)
            size = residual.norm(dim=1)
            error = (guess * residual).sum(1)
            if self._is_done(enough if self.work > first else None, step, change, error, size, peak):
                break
            direction = guess + error / previous * direction
            previous = error
            peak = torch.maximum(peak, size)
            image = self._pass(direction, support, in_float32=True)
            pushed = image if barrier is None else image + barrier * direction
            pushed = free.centred(pushed)
            curvature = (direction * pushed).sum(1)
            length = torch.where(curvature > 0, error / curvature, torch.nan)  # NaN: K is not definite
            step = step + length * direction
            change = change + length * image
            residual = residual - length * pushed
        return step, change


def each_problem(problem: Problem) -> Iterator[tuple[int, Tensor | slice, Problem]]:
    """Yield the problems that have work to do, without the rows that take no part."""
    for b, active in enumerate(problem.active):
        rows = active.nonzero()[:, 0]
        single = problem.select(slice(b, b + 1))
        # A low-rank factor keeps all its rows, since it is too large to copy.
        if len(rows) == len(active) or (len(rows) and problem.gram.is_factored):
            yield b, slice(None), single
        elif len(rows):
            yield b, rows, single.on_rows(rows)


def reduced(problem: Problem) -> Problem:
    """Merge a problem's equal rows, unless its matrix is a low-rank factor."""
    return problem if problem.gram.is_factored else merge(problem)


# A system, and a function that solves it. The function returns the step, and the part F λ of the right-hand
# side that the moments' multipliers absorb.
Refining = tuple[IterativeSystem, Callable[[Tensor, Subset, Enough], tuple[Tensor, Tensor | float]]]


def _refined(refining: Refining, rhs: Tensor, tol: float) -> Tensor:
    """Solve for `rhs` by iterative refinement, with the residuals taken in float64."""
    system, newton = refining
    problem = system.problem
    total = torch.zeros_like(rhs)
    remaining = rhs
    free = problem.among(problem.active)

    def error_of(residual: Tensor, solution: Tensor) -> Tensor:
        return problem.relative(free.centred(residual), solution)

    def enough(step: Tensor, change: Tensor, *_: Tensor) -> Tensor:
        return error_of(remaining - change, total + step) <= tol / 2

    for _ in range(10):
        step, absorbed = newton(remaining, free, enough)
        total = total + step
        rhs = rhs - absorbed
        remaining = rhs - system.product(total)
        error = error_of(remaining, total)
        if ~(error > tol):
            return total
        if system.work >= system.max_iter:
            break
    warn(
        f"The gradient's linear solve stopped after {system.work} passes with residual "
        f"{error.item():.1e}, above tol={tol:g}. Raise ridge or max_iter.",
        ConvergenceWarning,
    )
    return total


def adjoint(problem: Problem, rhs: Tensor, free: Tensor, tol: float, max_iter: int) -> Tensor:
    def solver(b: int, rows: Tensor | slice, single: Problem, part: Problem, bar: Any) -> Refining:
        system = IterativeSystem(part, tol, max_iter, bar)
        return system, lambda remaining, among, enough: (
            system.newton(remaining, among, None, enough)[0],
            0.0,
        )

    return adjoint_by(solver, problem, rhs, free, tol)


def adjoint_by(
    solver: Callable[..., Refining], problem: Problem, rhs: Tensor, free: Tensor, tol: float
) -> Tensor:
    """Do the adjoint solve of each problem in turn, with the system that `solver` builds for it."""
    step = torch.zeros_like(rhs)
    rhs = problem.among(free).centred(rhs)
    with progress("Differentiating", unit=" passes") as bar:
        on_free_rows = problem.with_only(free)
        for b, rows, single in each_problem(on_free_rows):
            on_rows = rhs[b : b + 1, rows]
            if not on_rows.abs().max() > 0:
                continue
            system = solver(b, rows, single, part := reduced(single), bar)
            if isinstance(part, Merged):
                # On differences between equal rows the kernel is zero, so H is only the ridge.
                apart = (on_rows - (mean := part.mean(on_rows))[:, part.kinds.kind]) / single.ridge
                step[b, rows] = (part.shared(_refined(system, mean, tol)) + apart)[0]
            else:
                step[b, rows] = _refined(system, on_rows, tol)[0]
    return step.where(rhs.isfinite().all(1, keepdim=True), torch.nan)
