"""An approximate inverse of one problem's H, from a low-rank factor of the kernel and a diagonal."""

import math

import torch
from torch import Tensor

from torchcfd.operators.low_rank import pivoted_cholesky
from torchcfd.operators.terms import FeatureTerm, expand, project
from torchcfd.solvers.problem import Problem

_FACTOR_ENTRIES = 10**8  # per process


def _rank_for(problem: Problem) -> int:
    """Applying the factor costs n r and a pass n², so the rank that pays grows with n."""
    n, ranks = problem.group.shape[1], problem.gram.ranks
    rank = 7 * math.sqrt(n)
    if problem.ridge.min() < 1e-3 * problem.scale:
        rank = max(2 * rank, 512)
    return int(max(64, min(rank, 2048, _FACTOR_ENTRIES * (1 if ranks is None else ranks.size) / n)))


def _solve(root: Tensor, rhs: Tensor) -> Tensor:
    """Stored inverses would be quicker, but under a small ridge they lose twice the digits."""
    return torch.linalg.solve_triangular(
        root.mT, torch.linalg.solve_triangular(root, rhs, upper=False), upper=True
    )


class Preconditioner:
    """Inverts C ∘ (L Lᵀ) + D on the free rows, among vectors whose groups sum to zero.

    C couples the groups: C = c I − τ 11ᵀ, so C⁻¹ = (I + τ 11ᵀ) / c. By Woodbury's identity the work is
    then one r × r factorisation per group, and one more that ties them together. Under several ranks, each
    holds its own rows of L.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.ranks = problem, problem.gram.ranks
        n, term = problem.group.shape[1], problem.gram.terms[0]
        if isinstance(term, FeatureTerm):
            self.factor, remainder = term.x[..., :-1], term.x[..., -1]
        else:
            enough = float(problem.ridge.min()) * n / 100
            self.factor, remainder, _ = pivoted_cholesky(
                problem.gram, problem.centre, _rank_for(problem), enough
            )
        self.sizes = [n] if self.ranks is None else self.ranks.even_sizes(n)
        self.own = slice(0, n) if self.ranks is None else self.ranks.own(self.sizes)
        self.diagonal = problem.within[:, None] * remainder + problem.ridge
        self.weights = torch.zeros_like(self.diagonal)  # D⁻¹ on the free rows, and zero elsewhere
        rank = self.factor.shape[2]
        self.moments = self.diagonal.new_zeros(problem.coupling.count, rank, rank)  # Lᵀ D⁻¹ L for each group
        self.means = self.diagonal.new_zeros(problem.coupling.count, rank)  # Lᵀ D⁻¹ 1

    def _accumulate(self, weights: Tensor) -> None:
        factor, weights, group = self.factor[0], weights[0, self.own], self.problem.group[0, self.own]
        for label, (moments, means) in enumerate(zip(self.moments, self.means, strict=True)):
            for rows in ((group == label) & (weights != 0)).nonzero()[:, 0].split(2048):
                block = factor.T.index_select(1, rows) if factor.stride(0) == 1 else factor[rows].double().T
                weighted = block * weights[rows]
                moments.addmm_(weighted, block.T)
                means += weighted.sum(1)

    def update(self, free: Tensor, barrier: Tensor | None) -> None:
        problem = self.problem
        weights = free / (self.diagonal if barrier is None else self.diagonal + barrier)
        change = weights - self.weights
        if 2 * change.count_nonzero() >= free.sum():
            self.moments.zero_()
            self.means.zero_()
            change = weights
        self._accumulate(change)
        self.weights, self.totals = weights, problem.coupling.sum(weights).clamp(min=1e-300)
        moments, means = (
            each if self.ranks is None else self.ranks.sum(each) for each in (self.moments, self.means)
        )
        c = problem.within - problem.between
        inner = torch.baddbmm(moments, (means / self.totals.T)[:, :, None], means[:, None], alpha=-1)
        diagonal = inner.diagonal(dim1=1, dim2=2)
        diagonal.add_(1 / c + 1e-13 * moments.diagonal(dim1=1, dim2=2))  # the second term outweighs rounding
        self.roots = torch.linalg.cholesky_ex(inner)[0]
        self.tie = None
        if problem.between:
            identity = torch.eye(inner.shape[1], dtype=inner.dtype, device=inner.device)
            inverse_roots = torch.linalg.solve_triangular(self.roots, identity, upper=False).flatten(0, 1)
            tie = inverse_roots.T @ inverse_roots
            tie.diagonal().add_(c / -problem.between)
            self.tie = torch.linalg.cholesky_ex(tie)[0]

    def _divide(self, values: Tensor) -> Tensor:
        """D⁻¹, projected so that each group sums to zero."""
        coupling = self.problem.coupling
        return self.weights * (values - coupling.spread(coupling.sum(self.weights * values) / self.totals))

    def __call__(self, residual: Tensor) -> Tensor:
        coupling, first = self.problem.coupling, self._divide(residual)
        if self.factor.shape[2] == 0:
            return first
        loads = project(self.factor, coupling.split(first)[:, self.own])
        loads = loads if self.ranks is None else self.ranks.sum(loads)
        solved = _solve(self.roots, loads.permute(2, 1, 0))  # (G, r, 1)
        if self.tie is not None:
            solved = solved - _solve(self.roots, _solve(self.tie, solved.sum(0)))
        explained = expand(self.factor, solved.permute(2, 1, 0))
        explained = explained if self.ranks is None else self.ranks.gather(explained, 1, self.sizes)
        return self._divide(residual - coupling.pick(explained))
