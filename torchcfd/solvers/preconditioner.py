"""An approximate inverse of one problem's H, from a low-rank factor of the kernel and a local remainder."""

import math

import torch
from torch import Tensor

from torchcfd.operators.factorisation import factors
from torchcfd.operators.factorisation.splitting import Split
from torchcfd.solvers.problem import Problem


def _split(problem: Problem, single: bool) -> Split:
    """Split the problem's kernel into a factor and a remainder. `single` allows float32."""
    n = problem.group.shape[1]
    ridge = 1 / problem.ridge.reciprocal().mean()
    # Building the factor costs n r² and a pass n², so the rank that pays grows with √n.
    rank = 64.0 if problem.gram.is_on_a_line else 7 * math.sqrt(n)
    if ridge < 1e-3 * problem.scale:
        rank = rank if problem.gram.is_energy else 2 * rank
        single = False
    rank = min(rank, 2048 / math.sqrt(max(1, problem.coupling.count / 4)))
    return problem.gram.split(problem.centre, int(rank), float(ridge), single)


class Preconditioner:
    """Inverts C ∘ (L Lᵀ) + D on the free rows, among vectors whose groups sum to zero.

    D is the ridge plus what L leaves of the kernel inside each group, and has a sparse inverse.

    C couples the groups: C = c I − τ 11ᵀ, so C⁻¹ = (I + τ 11ᵀ) / c. Woodbury's identity leaves a matrix
    of r × r blocks, one per pair of groups, in which all those off the diagonal are τ I / c. Its Cholesky
    factor has one root and one repeated block per group. Stored inverses would be quicker to apply, but
    under a small ridge they lose twice the digits.
    """

    def __init__(self, problem: Problem, single: bool) -> None:
        self.problem = problem
        self.factor = _split(problem, single)
        self.natively = self.factor.natively
        self.free: Tensor | None = None  # the free rows of the last update, unless it had a barrier
        self.diagonal = problem.within[:, None] * self.factor.variances + problem.ridge

    def _loads(self, values: Tensor) -> Tensor:
        """Lᵀ times each group's values, (G, r)."""
        return self.factor.project(self.problem.coupling.split(values))[0].T

    def _constrain(self, free: Tensor) -> Tensor:
        """Prepare the projection on zero sums.

        The projection subtracts a matrix of rank one from each group's Lᵀ D⁻¹ L. Return its root, (G, r, 1).
        """
        weights = self.factor.divide(free / self.problem.within)  # D⁻¹ times ones
        self.members = self.problem.coupling.member * weights[:, None]
        self.totals = self.members.sum(2).clamp(min=1e-300)
        return (self._loads(weights) * self.totals.T.rsqrt())[..., None]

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
        c = within - problem.between
        tie = torch.diag((-problem.between / c).expand(moments.shape[1]))
        self.roots = []
        self.links = []
        for second, first in zip(moments, taken, strict=True):
            inner = (second / within).add_(tie).addmm_(first, first.T, alpha=-1)
            inner.diagonal().add_(1 / c + 1e-13 * second.diagonal())  # the second term outweighs rounding
            self.roots.append(torch.linalg.cholesky_ex(inner)[0])
            if problem.between and len(self.roots) < len(moments):
                self.links.append(torch.linalg.solve_triangular(self.roots[-1], tie, upper=False))
                tie.addmm_(self.links[-1].T, self.links[-1], alpha=-1)

    def _solve(self, loads: Tensor) -> Tensor:
        """Solve Woodbury's inner system for (G, r) loads, by forward and back substitution."""
        solved = torch.empty_like(loads)
        carried = torch.zeros_like(loads[0])
        for g, root in enumerate(self.roots):
            solved[g] = factors.substitute(root, loads[g] - carried, False, self.natively)
            if g < len(self.links):
                carried.addmv_(self.links[g].T, solved[g])
        carried.zero_()
        for g, root in reversed(list(enumerate(self.roots))):
            rest = solved[g] - self.links[g] @ carried if g < len(self.links) else solved[g]
            solved[g] = factors.substitute(root, rest, True, self.natively)
            carried += solved[g]
        return solved

    def _divide(self, values: Tensor) -> Tensor:
        """D⁻¹, projected so that each group sums to zero."""
        means = self.problem.coupling.spread((self.members * values[:, None]).sum(2) / self.totals)
        return self.factor.divide((values - means) / self.problem.within)

    def smooth_product(self, values: Tensor) -> Tensor:
        """C ∘ (L Lᵀ) times values."""
        return self.problem.coupling.combine(self.factor.expand(self._loads(values).T[None]))

    def _explained(self, divided: Tensor) -> Tensor:
        """Return Woodbury's low-rank correction to a residual, given D⁻¹ times that residual."""
        return self.problem.coupling.pick(self.factor.expand(self._solve(self._loads(divided)).T[None]))

    def __call__(self, residual: Tensor) -> Tensor:
        first = self._divide(residual)
        return first if self.factor.rank == 0 else self._divide(residual - self._explained(first))
