"""The inner system of Woodbury's identity, for the preconditioner.

C couples the groups: C = c I − τ 11ᵀ, so C⁻¹ = (I + τ 11ᵀ) / c. That leaves a matrix of r × r blocks, one for
each pair of groups, in which all those off the diagonal are τ I / c. Its Cholesky factor has one root and one
repeated block, the link, for each group. Stored inverses would be quicker to apply, but under a small ridge
they lose twice the digits.
"""

import torch
from torch import Tensor

from torchcfd.operators.backends import native


class Woodbury:
    def __init__(self, within: float, between: float) -> None:
        self.within = within
        self.between = between

    def factor(self, moments: Tensor, taken: Tensor) -> None:
        """A group's own block is its `moments` (G, r, r) over `within`, less `taken` (G, r, k) squared."""
        c = self.within - self.between
        tie = torch.diag(torch.full_like(moments[0, 0], -self.between / c))
        self.roots = []
        self.links = []
        for second, first in zip(moments, taken, strict=True):
            inner = (second / self.within).add_(tie).addmm_(first, first.T, alpha=-1)
            inner.diagonal().add_(1 / c + 1e-13 * second.diagonal())  # the second term outweighs rounding
            self.roots.append(torch.linalg.cholesky_ex(inner)[0])
            if self.between and len(self.roots) < len(moments):
                self.links.append(torch.linalg.solve_triangular(self.roots[-1], tie, upper=False))
                tie.addmm_(self.links[-1].T, self.links[-1], alpha=-1)

    def solve(self, loads: Tensor) -> Tensor:
        """For (G, r) loads, by forward and back substitution."""
        solved = torch.empty_like(loads)
        carried = torch.zeros_like(loads[0])
        for g, root in enumerate(self.roots):
            solved[g] = torch.linalg.solve_triangular(root, (loads[g] - carried)[:, None], upper=False)[:, 0]
            if g < len(self.links):
                carried.addmv_(self.links[g].T, solved[g])
        carried.zero_()
        for g, root in reversed(list(enumerate(self.roots))):
            rest = solved[g] - self.links[g] @ carried if g < len(self.links) else solved[g]
            solved[g] = torch.linalg.solve_triangular(root.T, rest[:, None], upper=True)[:, 0]
            carried += solved[g]
        return solved


class NativeWoodbury(Woodbury):
    """The same in C++. It skips the zeros of the first link, and makes no temporary matrices."""

    storage: Tensor | None = None

    @property
    def arguments(self) -> tuple[float, float, Tensor | None]:
        return self.within, self.between, self.storage

    def factor(self, moments: Tensor, taken: Tensor) -> None:
        if self.storage is None:
            self.storage = moments.new_empty(native.KERNELS.woodbury_storage(*moments.shape[:2]))
        native.call("factor_woodbury", *self.arguments, moments, taken.mT)

    def solve(self, loads: Tensor) -> Tensor:
        solved = loads.clone(memory_format=torch.contiguous_format)
        native.call("solve_woodbury", *self.arguments, solved)
        return solved
