"""A sparse inverse AᵀA of R = K − L Lᵀ + D, on the free rows of each group.

Row i of A regresses row i on a few earlier rows of its group, and divides by the residual's standard
deviation. This is Vecchia's approximation. With no neighbours it is the inverse of R's diagonal.
"""

import math
from typing import Any, Protocol

import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.operators.factorisation import factors
from torchcfd.operators.factorisation.neighbours import coarse_to_fine, nearest_earlier
from torchcfd.support.settings import full_precision

NEIGHBOURS = 23


class Matrix(Protocol):
    """What is needed here of an `Operator` for one problem."""

    @property
    def points(self) -> Tensor: ...

    @property
    def is_energy(self) -> bool: ...

    def diagonal(self) -> Tensor: ...

    def matrix(self) -> Tensor: ...

    def block(self, rows: slice | Tensor, columns: slice | Tensor) -> "Matrix": ...

    def against(self, others: Any, rows: slice) -> "Matrix": ...

    def in_sets(self, sets: Tensor) -> "Matrix": ...

    def in_float32(self) -> "Matrix": ...


class Diagonal:
    """The inverse with no neighbours. `columns` (n, r) is L, and `variances` (n,) is K − L Lᵀ's diagonal."""

    def __init__(self, columns: Tensor, variances: Tensor, natively: bool) -> None:
        self.columns = columns
        self.variances = variances
        self.natively = natively
        self.sets = torch.arange(len(columns), device=columns.device)[:, None]  # each ends with its own row
        self.coefficients = variances.new_zeros(self.sets.shape)
        self.added = torch.full_like(variances, math.inf)
        self.moments: Tensor | None = None

    def _regress(self, rows: Tensor, added: Tensor) -> Tensor:
        """Return these `rows` of A, as coefficients on their `sets`."""
        return (self.variances[rows] + added[rows]).rsqrt()[:, None]

    def _renew_neighbours(self, group: Tensor, count: int, free: Tensor) -> bool:
        """Choose new neighbours if the free rows have changed too much. Return whether it did."""
        return False

    def _add(self, total: Tensor, rows: Tensor, group: Tensor, sign: int) -> None:
        """Add the terms of these `rows` to each group's (A L)ᵀ (A L), or with `sign` −1 remove them."""
        rows = rows[self.coefficients[rows, -1] > 0]
        for g, each in enumerate(total):
            members = rows[group[rows] == g]
            each.add_(
                factors.moments(self.columns, self.sets[members], self.coefficients[members], self.natively),
                alpha=sign,
            )

    @full_precision
    def update(self, group: Tensor, count: int, added: Tensor) -> Tensor:
        """Set the diagonal D to `added` (n,), and return each group's (A L)ᵀ (A L).

        `added` is infinite on the rows that are not free.
        """
        free = added < math.inf
        rank = self.columns.shape[1]
        changed = (added != self.added)[self.sets].any(1) & (free | (self.added < math.inf))
        anew = self._renew_neighbours(group, count, free) or 2 * changed.sum() >= free.sum()
        if anew or self.moments is None:
            self.moments = added.new_zeros(count, rank, rank)
            rows = free.nonzero()[:, 0]
            self.coefficients.zero_()
        else:
            rows = changed.nonzero()[:, 0]
            self._add(self.moments, rows, group, -1)
        self.coefficients[rows] = self._regress(rows, added)
        self.added = added
        self._add(self.moments, rows, group, 1)
        self.precisions = self.coefficients[:, -1].square()
        return self.moments

    def divide(self, values: Tensor) -> Tensor:
        """AᵀA times (n,) values."""
        return self.precisions * values


class Local(Diagonal):
    """The inverse with neighbours. `gram` and `centre` (n,) are on the same rows as L."""

    def __init__(
        self,
        columns: Tensor,
        variances: Tensor,
        natively: bool,
        gram: Matrix,
        centre: Tensor,
        neighbours: int = NEIGHBOURS,
    ) -> None:
        super().__init__(columns, variances, natively)
        self.gram = gram
        self.centre = centre
        self.neighbours = neighbours
        x = gram.points[0]
        self.x = (x / x.abs().max().clamp(min=1e-300)).float()
        self.sets = self.sets.repeat(1, neighbours + 1)  # a row's own number stands for no neighbour
        self.coefficients = variances.new_zeros(self.sets.shape)
        self.orders: list[Tensor] = []
        self.searched = torch.zeros_like(centre, dtype=torch.bool)
        # Rounding in K − L Lᵀ must not outweigh the diagonal.
        self.jitter = 50 * torch.finfo(columns.dtype).eps * (gram.diagonal()[0] - 2 * centre).abs()

    def _renew_neighbours(self, group: Tensor, count: int, free: Tensor) -> bool:
        if (free != self.searched).sum() <= 0.4 * free.sum():
            return False
        for g in range(len(self.orders), count):
            rows = (group == g).nonzero()[:, 0]
            self.orders.append(rows[coarse_to_fine(self.x[rows], self.natively)])
        for order in self.orders:
            rows = order[free[order]]
            nearest = nearest_earlier(self.x[rows], self.neighbours, self.natively)
            self.sets[rows, :-1] = torch.where(nearest < 0, rows[:, None], rows[nearest])
        self.searched = free
        return True

    def _regress_in_torch(self, sets: Tensor, blocks: Tensor, diagonal: Tensor) -> Tensor:
        centre = self.centre[sets]
        columns = self.columns[sets]
        used = diagonal < math.inf
        blocks = (blocks - centre[:, None] - centre[..., None] - columns @ columns.mT) * (
            used[:, None] & used[..., None]
        )
        root, failed = torch.linalg.cholesky_ex(blocks + torch.diag_embed(diagonal.where(used, 1.0)))
        last = torch.nn.functional.pad(torch.ones_like(diagonal[:, :1]), (sets.shape[1] - 1, 0))
        coefficients = torch.linalg.solve_triangular(root.mT, last[..., None], upper=True)[..., 0]
        return coefficients.where(used & used[:, -1:] & (failed == 0)[:, None], 0.0)

    def _regress(self, rows: Tensor, added: Tensor) -> Tensor:
        sets = self.sets[rows]
        size = self.neighbours + 1
        diagonal = (added + self.jitter)[sets]
        coefficients = added.new_empty(sets.shape)
        diagonal[:, :-1].masked_fill_(sets[:, :-1] == sets[:, -1:], math.inf)
        widest = max(size, self.x.shape[1], 0 if self.natively else self.columns.shape[1] // 2)
        height = max(1, (2**18 if sets.device.type == "cpu" else 2**25) // (size * widest))
        for part, on_diagonal, out in zip(
            sets.split(height), diagonal.split(height), coefficients.split(height), strict=True
        ):
            blocks = self.gram.in_sets(part).matrix()
            if self.natively:
                native.call("regress", self.columns, part, blocks, self.centre, on_diagonal, out)
            else:
                out.copy_(self._regress_in_torch(part, blocks, on_diagonal))
        coefficients[:, -1] = coefficients[:, -1].where(
            coefficients[:, -1] > 0, super()._regress(rows, added)[:, 0]
        )
        return coefficients

    def divide(self, values: Tensor) -> Tensor:
        if not self.natively:
            spread = self.coefficients * (self.coefficients * values[self.sets]).sum(1, keepdim=True)
            return torch.zeros_like(values).index_add_(0, self.sets.flatten(), spread.flatten())
        out = values.new_empty(values.shape)
        native.call("apply_twice", self.sets, self.coefficients, values, out)
        return out
