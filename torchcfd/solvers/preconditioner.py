"""An approximate inverse of one problem's H, from a low-rank factor of the kernel and a diagonal."""

import math

import torch
from torch import Tensor

from torchcfd.operators import factors
from torchcfd.operators.low_rank import pivoted_cholesky
from torchcfd.operators.terms import FeatureTerm
from torchcfd.solvers.problem import Problem

_FACTOR_BYTES = 9 * 10**8  # per process, while the factor is held twice


def _factor(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return this rank's rows of L, (1, rows, r), and the diagonal that L Lᵀ leaves, (1, n)."""
    term, ranks = problem.gram.terms[0], problem.gram.ranks
    if isinstance(term, FeatureTerm):
        return term.x[..., :-1], term.x[..., -1]
    n, ridge = problem.group.shape[1], problem.ridge.min()
    # Applying the factor costs n r and a pass n², so the rank that pays grows with n.
    rank, dtype = 7 * math.sqrt(n), torch.float32
    if ridge < 1e-3 * problem.scale:
        rank, dtype = 2 * rank, torch.float64
    if not 1e-30 < problem.scale < 1e30:
        dtype = torch.float64
    affordable = _FACTOR_BYTES * (1 if ranks is None else ranks.size) / (n * (8 + dtype.itemsize))
    rank = max(64, min(rank, 2048 / math.sqrt(max(1, problem.coupling.count / 4)), affordable))
    columns, remainder, _ = pivoted_cholesky(problem.gram, problem.centre, int(rank), float(ridge) * n / 100)
    return columns.new_empty(columns.shape, dtype=dtype).copy_(columns), remainder


class Preconditioner:
    """Inverts C ∘ (L Lᵀ) + D on the free rows, among vectors whose groups sum to zero.

    C couples the groups: C = c I − τ 11ᵀ, so C⁻¹ = (I + τ 11ᵀ) / c. Woodbury's identity leaves a matrix
    of r × r blocks, one per pair of groups, in which all those off the diagonal are τ I / c. Its Cholesky
    factor has one root and one repeated block per group. Stored inverses would be quicker to apply, but
    under a small ridge they lose twice the digits.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.ranks = problem, problem.gram.ranks
        self.natively = problem.gram.backend == "native"
        self.factor, remainder = _factor(problem)
        n, rank = problem.group.shape[1], self.factor.shape[2]
        self.sizes = [n] if self.ranks is None else self.ranks.even_sizes(n)
        self.own = slice(0, n) if self.ranks is None else self.ranks.own(self.sizes)
        self.diagonal = problem.within[:, None] * remainder + problem.ridge
        self.weights = torch.zeros_like(self.diagonal)  # D⁻¹ on the free rows, and zero elsewhere
        self.moments = self.diagonal.new_zeros(problem.coupling.count, rank, rank)  # each group's Lᵀ D⁻¹ L

    def _loads(self, values: Tensor) -> Tensor:
        """Lᵀ times each group's values, (G, r)."""
        loads = factors.project(self.factor, self.problem.coupling.split(values)[:, self.own], self.natively)
        return (loads if self.ranks is None else self.ranks.sum(loads))[0].T

    def update(self, free: Tensor, barrier: Tensor | None) -> None:
        problem = self.problem
        weights = free / (self.diagonal if barrier is None else self.diagonal + barrier)
        change = weights - self.weights
        if 2 * change.count_nonzero() >= free.sum():
            self.moments.zero_()
            change = weights
        self.weights, self.totals = weights, problem.coupling.sum(weights).clamp(min=1e-300)
        if self.factor.shape[2] == 0:
            return
        for total, member in zip(self.moments, problem.coupling.member[0], strict=True):
            total += factors.moments(self.factor[0], (member * change[0])[self.own], self.natively)
        moments = self.moments if self.ranks is None else self.ranks.sum(self.moments)
        c = problem.within - problem.between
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
        return self.weights * (values - coupling.spread(coupling.sum(self.weights * values) / self.totals))

    def __call__(self, residual: Tensor) -> Tensor:
        first = self._divide(residual)
        if self.factor.shape[2] == 0:
            return first
        explained = factors.expand(self.factor, self._solve(self._loads(first)).T[None], self.natively)
        explained = explained if self.ranks is None else self.ranks.gather(explained, 1, self.sizes)
        return self._divide(residual - self.problem.coupling.pick(explained))
