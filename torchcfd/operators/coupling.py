"""The factors by which the groups multiply a Gram matrix's entries in the objective."""

from functools import cached_property

import torch
from torch import Tensor

from torchcfd.operators.operator import Operator


class Coupling:
    """Multiplies K[i, j] by `within` (B,) if rows i and j share a group, and by `between` if not.

    `group` is (B, n), counted from zero; rows of group −1 take no part. Finding the number of groups
    synchronises with the host, so this is built only inside operators.
    """

    def __init__(self, group: Tensor, within: Tensor, between: float, count: int | None = None) -> None:
        self.group = group
        self.within = within
        self.between = between
        self.count = max(1, int(group.max()) + 1) if count is None else count
        labels = torch.arange(self.count, device=group.device)
        self.member = (group[:, None] == labels[:, None]).to(within.dtype)  # (B, G, n)
        self.active = group >= 0

    def sum(self, values: Tensor) -> Tensor:
        """Add (B, n) values within each group, to (B, G)."""
        return (self.member * values[:, None]).sum(2)

    def spread(self, per_group: Tensor) -> Tensor:
        """Give each row its group's value."""
        return (per_group[:, None] @ self.member)[:, 0]

    def split(self, values: Tensor) -> Tensor:
        """Spread (B, n) values over one column per group, (B, n, G), with zeros outside each row's group."""
        return (self.member * values[:, None]).mT

    def mix(self, values: Tensor) -> Tensor:
        """Columns V, (B, n, G), such that row i of the coupled product is (K V)[i, group of i]."""
        return (self._factors * values[:, None]).mT

    @cached_property
    def _factors(self) -> Tensor:
        gain = self.within[:, None, None] - self.between
        return (gain * self.member).add_(self.active[:, None], alpha=self.between)

    def pick(self, columns: Tensor) -> Tensor:
        """Give each row its own group's entry of the (B, n, G) columns."""
        return (self.member * columns.mT).sum(1)

    def combine(self, columns: Tensor) -> Tensor:
        """Return the coupled product, given K times the columns of `split`.

        That is quicker than `mix` where the groups are sorted, because the C++ kernels skip the zeros.
        """
        return (self._factors * columns.mT).sum(1)

    def product(self, operator: Operator, values: Tensor) -> Tensor:
        return self.combine(operator.product(self.split(values)))
