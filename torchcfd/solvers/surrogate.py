"""A guess at which rows end on their bounds, from the program with a cheap matrix in place of H.

Pivoting judges each row alone. When thousands reach a cap at once, the rest must make up for them, and it
overshoots in round after round. The surrogate S + D, with S of low rank and D diagonal, foresees that.

Its dual has a variable b, with a multiplier μ for each group. Given the potential p = gradient + S b − μ, the
best step is −p / D, clipped to the bounds. The dual is concave and piecewise quadratic, so Newton's method
with a line search converges from anywhere. A step takes no pass over the kernel.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchcfd.solvers.preconditioner import Preconditioner
from torchcfd.solvers.problem import Subset

# Close rows share their remainder, so its diagonal understates the cost of moving them together.
INFLATION = 2.0
_MOST_STEPS = 60
_SETTLED = 0.03  # the share of the free rows that a last step may change
_HALVINGS = 30
# Where few rows are free the dual has sharp ridges, and steps are short. A larger D rounds them for a while.
_SHORT = 0.05
_SMOOTHING = 8.0
_SHARPENING = 4.0


def _length(slope: Callable[[float], float]) -> float:
    """Search (0, 1] for a point where a falling `slope` is nearly zero."""
    first = slope(0.0)
    if not slope(1.0) < -0.01 * first:
        return 1.0
    low = 0.0
    high = 1.0
    for _ in range(_HALVINGS):
        length = (low + high) / 2
        if abs(value := slope(length)) < 0.1 * first:
            break
        low, high = (length, high) if value > 0 else (low, length)
    return length


class _Dual:
    def __init__(self, surrogate: Preconditioner, masses: Tensor, potential: Tensor) -> None:
        self.surrogate = surrogate
        self.problem = surrogate.problem
        self.masses = masses
        self.lowest = -masses
        self.highest = (self.problem.upper - masses).where(self.problem.active, 0.0)
        self.variable = torch.zeros_like(masses)
        self.smoothing = 1.0  # the factor on D
        self.unclipped = -potential / surrogate.diagonal

    def clipped(self, steps: Tensor) -> Tensor:
        return steps.clamp(self.lowest, self.highest)

    def free(self) -> Tensor:
        return (self.unclipped > self.lowest) & (self.unclipped < self.highest)

    def smooth(self, factor: float) -> None:
        self.unclipped = self.unclipped * (self.smoothing / factor)
        self.smoothing = factor

    def advance(self) -> tuple[float, bool]:
        """Take one Newton step. Return its length, and whether the free rows have settled."""
        surrogate = self.surrogate
        diagonal = self.smoothing * surrogate.diagonal
        coupling = self.problem.coupling
        step = self.clipped(self.unclipped)
        short = -coupling.sum(step)
        pressure = (step - self.unclipped) * diagonal
        moved = self.masses + step
        free = self.problem.with_marginal_rows(moved, pressure, self.free(), coupling.spread(short) > 0)
        surrogate.update(free, diagonal - surrogate.diagonal)

        mending = surrogate.weights * coupling.spread(short / surrogate.totals)
        in_product = surrogate.explained(step + mending - self.variable)
        in_step = mending - surrogate.divide(in_product)
        in_variable = step + in_step - self.variable
        in_potential = in_product - self.problem.among(free).mean(in_product + diagonal * in_step)
        in_unclipped = -in_potential / diagonal
        offset, curvature = (torch.cat([self.variable, in_variable]) @ in_product[0]).tolist()

        def slope(length: float) -> float:
            steps = self.clipped(self.unclipped.add(in_unclipped, alpha=length))
            return float(steps[0] @ in_potential[0]) - offset - length * curvature

        length = _length(slope)
        self.variable = self.variable + length * in_variable
        self.unclipped = self.unclipped + length * in_unclipped
        now_free = self.free()
        return length, length > 0.9 and bool((now_free != free).sum() <= _SETTLED * now_free.sum())


def minimise_surrogate(
    surrogate: Preconditioner, masses: Tensor, gradient: Tensor, free: Subset
) -> Tensor | None:
    """The `masses` of one problem have the right sums, but may break their bounds."""
    dual = _Dual(surrogate, masses, gradient - free.mean(gradient))
    may_smooth = True
    for _ in range(_MOST_STEPS):
        length, has_settled = dual.advance()
        if not dual.unclipped.isfinite().all():
            return None
        if may_smooth and length < _SHORT:
            dual.smooth(dual.smoothing * _SMOOTHING)
        elif dual.smoothing > 1 and length > 0.5:
            dual.smooth(max(1, dual.smoothing / _SHARPENING))
            may_smooth = False
        elif has_settled:
            break
    on_bounds = torch.where(dual.unclipped > dual.lowest, surrogate.problem.upper, 0.0)
    return torch.where(dual.free(), masses + dual.unclipped, on_bounds).where(dual.problem.active, 0.0)
