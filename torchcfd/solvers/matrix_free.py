"""``solver="matrix_free"``: block pivoting with conjugate gradients inside, in memory linear in n.

On a low-rank Gram operator this is ``solver="low_rank"``, and the preconditioner is then exact.
"""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchcfd.operators.operator import Operator
from torchcfd.solvers import dense
from torchcfd.solvers.interior_point import minimise
from torchcfd.solvers.preconditioner import Preconditioner
from torchcfd.solvers.problem import Iterate, Problem, Subset
from torchcfd.solvers.search import Enough, Search
from torchcfd.support.progress import progress
from torchcfd.support.warnings import ConvergenceWarning, warn

TOLERANCE, MAX_ITER = 1e-3, 3000
_ROUNDS = 100
_SINGLE_PRECISION_ROWS = 1000
_DIRECT_ROWS = 2000
_DRIFT = 1e-4


def matrices(capped: bool) -> int:
    return 0


def _in_single_precision(problem: Problem) -> Operator | None:
    """The Gram operator in float32, if its rounding is small beside the ridge."""
    n = problem.group.shape[1]
    if n < _SINGLE_PRECISION_ROWS or problem.gram.is_factored:
        return None
    reach = torch.stack([term.x.abs().max() for term in problem.gram.terms]).max()
    noise = 1e-7 * math.sqrt(n) * problem.scale
    safe = (noise < 0.03 * problem.ridge.min()) & (reach > 1e-6) & (reach < 1e6)
    return problem.gram.in_float32() if safe else None


class IterativeSystem:
    """A `System` for one problem that stores no matrix. Its unit of work is a pass over the kernel."""

    def __init__(self, problem: Problem, max_iter: int, bar: Any) -> None:
        self.problem, self.max_iter, self.bar, self.work = problem, max_iter, bar, 0
        self.quick, self.preconditioner = _in_single_precision(problem), Preconditioner(problem)

    def _support(self, rows: Tensor) -> Tensor | None:
        """Under poor overlap most weights are zero. Skipping them then saves more than symmetry does."""
        if self.problem.gram.is_factored:
            return None
        support = rows[0].nonzero()[:, 0]
        return support if 0 < len(support) < 0.45 * rows.shape[1] else None

    def _pass(self, values: Tensor, support: Tensor | None, quickly: bool = False) -> Tensor:
        self.work += 1
        self.bar.update()
        gram = self.quick if quickly and self.quick is not None else self.problem.gram
        coupling, size = self.problem.coupling, values.abs().max().clamp(min=1e-300)
        columns = coupling.mix(values / size).to(torch.float32 if gram is self.quick else torch.float64)
        if support is not None:
            gram, columns = gram.on_columns(support), columns[:, support]
        return coupling.pick(gram.product(columns)) * size + self.problem.ridge * values

    def product(self, values: Tensor) -> Tensor:
        return self._pass(values, self._support(values))

    def newton(
        self, rhs: Tensor, free: Subset, barrier: Tensor | None, enough: Enough
    ) -> tuple[Tensor, Tensor]:
        problem, support = self.problem, self._support(free.rows)
        # The preconditioner is spread over all the rows, so a few free ones are better solved directly.
        if support is not None and len(support) <= min(_DIRECT_ROWS, rhs.shape[1] // 4) and barrier is None:
            part, step = problem.on_rows(support), torch.zeros_like(rhs)
            rows = part.among(part.active)
            step[:, support] = dense.newton(part, part.gram.matrix(), rhs[:, support], rows, part.ridge)
            return step, self._pass(step, support)
        self.preconditioner.update(free.rows, barrier)
        step, change, direction = torch.zeros_like(rhs), torch.zeros_like(rhs), torch.zeros_like(rhs)
        residual, previous = free.centred(rhs), torch.ones_like(problem.scale)
        first, peak = self.work, torch.zeros_like(previous)
        while self.work < self.max_iter:
            guess, size = self.preconditioner(residual), residual.norm(dim=1)
            error = (guess * residual).sum(1)
            done = ~(error > 0)
            if self.work > first:
                done |= enough(step, change, error, self.preconditioner.diagonal)
            drifted, stop = torch.cat([size < _DRIFT * peak, done]).tolist()  # the one wait of a pass
            if drifted and self.quick is not None and barrier is None:
                # Replace the residual before float32's errors come to dominate it. The direction stays.
                change, peak = self._pass(step, support), size
                residual = free.centred(rhs - change)
                continue
            if stop:
                break
            direction, previous, peak = guess + error / previous * direction, error, torch.maximum(peak, size)
            image = self._pass(direction, support, quickly=True)
            pushed = image if barrier is None else image + barrier * direction
            pushed = free.centred(pushed)
            curvature = (direction * pushed).sum(1)
            length = torch.where(curvature > 0, error / curvature, torch.nan)  # NaN: K is not definite
            step, change = step + length * direction, change + length * image
            residual = residual - length * pushed
        return step, change


def _each(problem: Problem) -> Iterator[tuple[int, Tensor | slice, Problem]]:
    """Yield the problems that have work to do, without the rows that take no part."""
    for b, active in enumerate(problem.active):
        rows, single = active.nonzero()[:, 0], problem.select(slice(b, b + 1))
        if len(rows) == len(active) or (
            len(rows) and problem.gram.is_factored
        ):  # a factor is too large to copy
            yield b, slice(None), single
        elif len(rows):
            yield b, rows, single.on_rows(rows)


def solve(problem: Problem, tol: float, max_iter: int) -> Iterate:
    start = problem.start
    result = Iterate(torch.zeros_like(start), torch.zeros_like(start), torch.zeros_like(problem.group[:, 0]))
    with progress("Balancing", unit=" passes") as bar:
        for b, rows, single in _each(problem):
            search = Search(IterativeSystem(single, max_iter, bar), tol, max_iter)
            found = minimise(search, single.start, _ROUNDS)
            result.masses[b, rows], result.gradient[b, rows] = found.masses[0], found.gradient[0]
            result.iterations[b] = found.iterations[0]
    return result


def _refined(system: IterativeSystem, rhs: Tensor, tol: float) -> Tensor:
    problem, total, remaining = system.problem, torch.zeros_like(rhs), rhs
    free = problem.among(problem.active)

    def error_of(residual: Tensor, solution: Tensor) -> Tensor:
        return problem.relative(free.centred(residual), solution)

    def enough(step: Tensor, change: Tensor, *_: Tensor) -> Tensor:
        return error_of(remaining - change, total + step) <= tol / 2

    for _ in range(10):
        total = total + system.newton(remaining, free, None, enough)[0]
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
    step, rhs = torch.zeros_like(rhs), problem.among(free).centred(rhs)
    with progress("Differentiating", unit=" passes") as bar:
        on_free_rows = problem.with_only(free)
        for b, rows, single in _each(on_free_rows):
            own = rhs[b : b + 1, rows]
            if own.abs().max() > 0:
                step[b, rows] = _refined(IterativeSystem(single, max_iter, bar), own, tol)[0]
    return step.where(rhs.isfinite().all(1, keepdim=True), torch.nan)
