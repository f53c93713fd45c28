"""An approximate inverse of one problem's H, from a low-rank factor of the kernel and a local remainder."""

import math

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.operators.factorisation import factors
from torchcfd.operators.factorisation.splitting import Split
from torchcfd.solvers.problem import Problem
from torchcfd.solvers.woodbury import NativeWoodbury, Woodbury


def _typical_ridge(problem: Problem) -> Tensor:
    return 1 / problem.ridge.reciprocal().mean()


def has_tiny_ridge(problem: Problem) -> bool:
    return bool(_typical_ridge(problem) < 1e-3 * problem.scale)


def split_of(problem: Problem, single: bool) -> Split:
    """Split the problem's kernel into a factor and a remainder. `single` allows float32."""
    n = problem.group.shape[1]
    # Building the factor costs n r² and a pass n², so the rank that pays grows with √n.
    rank = 64.0 if problem.gram.is_on_a_line else 7 * math.sqrt(n)
    if has_tiny_ridge(problem):
        rank = rank if problem.gram.is_energy else 2 * rank
        single = False
    if single and problem.gram.is_energy:  # its passes are the cheapest, and its spectrum falls slowly
        rank *= 0.7
    rank = min(rank, 2048 / math.sqrt(max(1, problem.coupling.count / 4)))
    return problem.gram.split(problem.centre, int(rank), float(_typical_ridge(problem)), single)


class Preconditioner:
    """Inverts C ∘ (L Lᵀ) + D on the free rows, among vectors whose groups sum to zero.

    C couples the groups. D is the ridge plus what L leaves of the kernel inside each group, and has a
    sparse inverse.
    """

    def __init__(self, problem: Problem, factor: Split) -> None:
        self.problem = problem
        self.factor = factor
        self.inner = (NativeWoodbury if factor.natively else Woodbury)(float(problem.within), problem.between)
        self.free: Tensor | None = None  # the free rows of the last update, unless it had a barrier
        self.diagonal = problem.within[:, None] * self.factor.variances + problem.ridge

    def _loads(self, values: Tensor) -> Tensor:
        """Lᵀ times each group's values, (G, r)."""
        return self.factor.project(self.problem.coupling.split(values))[0].T

    def _constrain(self, free: Tensor) -> Tensor:
        """Prepare the projection on zero sums.

        The projection subtracts a matrix of rank one from each group's Lᵀ D⁻¹ L. Return its root, (G, r, 1).
        """
        self.free_group = self.problem.group.masked_fill(~free, -1)
        self.weights = self.factor.divide(free / self.problem.within)  # D⁻¹ times ones
        self.members = self.problem.coupling.member * self.weights[:, None]
        self.totals = self.members.sum(2).clamp(min=1e-300)
        return (self._loads(self.weights) * self.totals.T.rsqrt())[..., None]

    def update(self, free: Tensor, barrier: Tensor | None) -> None:
        """Factor the preconditioner for these `free` rows, with any `barrier` added to the ridge."""
        if barrier is None and self.free is not None and torch.equal(free, self.free):
            return
        problem = self.problem
        within = problem.within
        self.free = free if barrier is None else None
        added = (problem.ridge if barrier is None else problem.ridge + barrier) / within
        moments = self.factor.update(
            problem.group, problem.coupling.count, added.masked_fill(~free, math.inf)
        )
        taken = self._constrain(free)
        if self.factor.rank == 0:
            return
        self.inner.factor(moments, taken)

    def divide(self, values: Tensor) -> Tensor:
        """D⁻¹, projected so that each group sums to zero."""
        means = self.problem.coupling.spread((self.members * values[:, None]).sum(2) / self.totals)
        return self.factor.divide((values - means) / self.problem.within)

    def smooth_product(self, values: Tensor) -> Tensor:
        """C ∘ (L Lᵀ) times values."""
        return self.problem.coupling.combine(self.factor.expand(self._loads(values).T[None]))

    def explained(self, divided: Tensor) -> Tensor:
        """Return Woodbury's low-rank correction to a residual, given D⁻¹ times that residual."""
        if self.factor.rank == 0:
            return torch.zeros_like(divided)
        return self.problem.coupling.pick(self.factor.expand(self.inner.solve(self._loads(divided)).T[None]))

    def by_tensors(self, residual: Tensor) -> Tensor:
        return self.divide(residual - self.explained(self.divide(residual)))

    def __call__(self, residual: Tensor) -> Tensor:
        factor = self.factor
        if not isinstance(self.inner, NativeWoodbury) or factor.ranks.size > 1 or factor.rank == 0:
            return self.by_tensors(residual)
        columns = factors.whole_rows(factor.columns[0]), factor.rank
        inverse = factor.remainder.sets, factor.remainder.coefficients
        sums = self.free_group[0], self.weights[0], self.totals[0]
        out = residual.new_empty(residual.shape)
        native.call("precondition", *columns, *inverse, *sums, *self.inner.arguments, residual[0], out[0])
        return out
