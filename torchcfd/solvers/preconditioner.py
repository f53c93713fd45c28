"""An approximate inverse of one problem's H, from a low-rank factor of the kernel and a diagonal."""

import math

import torch
from torch import Tensor

from torchcfd.operators import factors
from torchcfd.operators.cholesky import Factor
from torchcfd.solvers.problem import Problem


def _factor(problem: Problem) -> Factor:
    n, ridge = problem.group.shape[1], problem.ridge.min()
    # Applying the factor costs n r and a pass n², so the rank that pays grows with n.
    rank, dtype = 7 * math.sqrt(n), torch.float32
    if ridge < 1e-3 * problem.scale:
        rank, dtype = 2 * rank, torch.float64
    if not 1e-30 < problem.scale < 1e30:
        dtype = torch.float64
    rank = min(rank, 2048 / math.sqrt(max(1, problem.coupling.count / 4)))
    return problem.gram.factor(problem.centre, rank, float(ridge) * n / 100, dtype)


class Preconditioner:
    """Inverts C ∘ (L Lᵀ) + D on the free rows, among vectors whose groups sum to zero.

    C couples the groups: C = c I − τ 11ᵀ, so C⁻¹ = (I + τ 11ᵀ) / c. Woodbury's identity leaves a matrix
    of r × r blocks, one per pair of groups, in which all those off the diagonal are τ I / c. Its Cholesky
    factor has one root and one repeated block per group. Stored inverses would be quicker to apply, but
    under a small ridge they lose twice the digits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.factor = problem, _factor(problem)
        rank, self.natively = self.factor.rank, self.factor.natively
        self.diagonal = problem.within[:, None] * self.factor.remainder + problem.ridge
        self.weights = torch.zeros_like(self.diagonal)  # D⁻¹ on the free rows, and zero elsewhere
        self.moments = self.diagonal.new_zeros(problem.coupling.count, rank, rank)  # each group's Lᵀ D⁻¹ L

    def _loads(self, values: Tensor) -> Tensor:
        """Lᵀ times each group's values, (G, r)."""
        return self.factor.project(self.problem.coupling.split(values))[0].T

    def update(self, free: Tensor, barrier: Tensor | None) -> None:
        problem = self.problem
        weights = free / (self.diagonal if barrier is None else self.diagonal + barrier)
        change = weights - self.weights
        if 2 * change.count_nonzero() >= free.sum():
            self.moments.zero_()
            change = weights
        self.weights, self.members = weights, problem.coupling.member * weights[:, None]
        self.totals = self.members.sum(2).clamp(min=1e-300)
        if self.factor.rank == 0:
            return
        for total, member in zip(self.moments, problem.coupling.member[0], strict=True):
            total += self.factor.moments(member * change[0])
        moments, c = self.moments, problem.within - problem.between
        tie = torch.diag((-problem.between / c).expand(moments.shape[1]))
        self.roots, self.links = [], []
        for second, first, total in zip(moments, self._loads(weights), self.totals[0], strict=True):
            inner = (second + tie).addr_(first, first / total, alpha=-1)
            inner.diagonal().add_(1 / c + 1e-13 * second.diagonal())  # the second term outweighs rounding
            self.roots.append(torch.linalg.cholesky_ex(inner)[0])
            if problem.between and len(self.roots) < len(moments):
                self.links.append(torch.linalg.solve_triangular(self.roots[-1], tie, upper=False))
                tie.addmm_(self.links[-1].T, self.links[-1], alpha=-1)

    def _solve(self, loads: Tensor) -> Tensor:
        solved, carried = torch.empty_like(loads), torch.zeros_like(loads[0])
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
        coupling = self.problem.coupling
        return self.weights * (
            values - coupling.spread((self.members * values[:, None]).sum(2) / self.totals)
        )

    def __call__(self, residual: Tensor) -> Tensor:
        first = self._divide(residual)
        if self.factor.rank == 0:
            return first
        explained = self.factor.expand(self._solve(self._loads(first)).T[None])
        return self._divide(residual - self.problem.coupling.pick(explained))
