"""A batch of quadratic programs over products of simplices, and their optimality conditions."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.operator import Coupling, Operator

_SUM_ERROR = 1e-13


class Iterate(NamedTuple):
    masses: Tensor  # (B, n), feasible
    gradient: Tensor  # (B, n): H a − embedding, in float64 throughout
    iterations: Tensor  # (B,)


@dataclass(frozen=True)
class Problem:
    """Minimise aᵀH a − 2 embeddingᵀa over 0 ≤ a ≤ upper, with each group's a adding up to one.

    H[i, j] is K[i, j] times `within` for two rows of one group and `between` otherwise, plus the ridge
    on the diagonal. Rows of group −1 take no part. All numbers are float64.
    """

    gram: Operator
    between: float
    embedding: Tensor  # (B, n): K times the target's masses
    ridge: Tensor  # (B, n)
    upper: Tensor  # (B, n), may be infinite
    group: Tensor  # (B, n)
    start: Tensor  # (B, n): feasible masses, all positive
    centre: Tensor  # (B, n): K[i, j] − centre[i] − centre[j] is positive semi-definite
    within: Tensor  # (B,)
    scale: Tensor  # (B,): the size of the kernel's values
    curvature: Tensor  # (B,): turns an error in the gradient into one in the masses

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.group, self.within, self.between)

    @cached_property
    def _shares(self) -> Tensor:
        """Each row's group's size, over the largest."""
        sizes = self.coupling.sum(self.active)
        return self.coupling.spread(sizes / sizes.amax(1, keepdim=True).clamp(min=1))

    @property
    def active(self) -> Tensor:
        return self.coupling.active

    def _tensors(self) -> dict[str, Tensor]:
        return {field.name: getattr(self, field.name) for field in fields(self)[2:]}

    def select(self, problems: slice | Tensor) -> "Problem":
        chosen = {name: tensor[problems] for name, tensor in self._tensors().items()}
        return replace(self, gram=self.gram.map_points(lambda x: x[problems]), **chosen)  # type: ignore[arg-type]

    def on_rows(self, rows: Tensor) -> "Problem":
        chosen = {name: tensor[:, rows] for name, tensor in self._tensors().items() if tensor.ndim == 2}
        return replace(self, gram=self.gram.map_points(lambda x: x[:, rows]), **chosen)  # type: ignore[arg-type]

    def with_only(self, rows: Tensor) -> "Problem":
        """The same H, with every other row taking no part."""
        return replace(self, group=torch.where(rows, self.group, -1))

    def chunks(self) -> Iterator[tuple[slice, "Problem"]]:
        """Cut the batch into parts whose matrices stay in a CPU's cache, or fill a GPU."""
        batch, n = self.group.shape
        size = max(1, (2**21 if self.group.device.type == "cpu" else 2**26) // n**2)
        for first in range(0, batch, size):
            part = slice(first, first + size)
            yield part, self if size >= batch else self.select(part)

    def product(self, values: Tensor) -> Tensor:
        return self.coupling.product(self.gram, values) + self.ridge * values

    def value(self, masses: Tensor, gradient: Tensor) -> Tensor:
        return (masses * (gradient - self.embedding)).sum(1)

    def free(self, masses: Tensor) -> Tensor:
        return self.active & (masses > 0) & (masses < self.upper)

    def mean(self, values: Tensor, rows: Tensor) -> Tensor:
        """Give every row the mean of its group's values on `rows`."""
        coupling = self.coupling
        return coupling.spread(coupling.sum(values * rows) / coupling.sum(rows).clamp(min=1))

    def centred(self, values: Tensor, rows: Tensor) -> Tensor:
        """Project on the vectors that are zero off `rows` and sum to zero in each group."""
        return (values - self.mean(values, rows)) * rows

    def slopes(self, masses: Tensor, gradient: Tensor) -> Tensor:
        """The gradient less each group's multiplier. At the optimum it is zero on the free rows."""
        coupling, free = self.coupling, self.free(masses)
        count = coupling.sum(free)
        # With every row at a bound, any multiplier between the two kinds of row will do.
        carrying = (coupling.member > 0) & (masses > 0)[:, None]
        highest = torch.where(carrying, gradient[:, None], -math.inf).amax(2).nan_to_num(neginf=0.0)
        return gradient - coupling.spread(
            torch.where(count > 0, coupling.sum(gradient * free) / count, highest)
        )

    def relative(self, violations: Tensor, masses: Tensor) -> Tensor:
        """By strong convexity, a bound on the relative error of the weights: masses times group sizes."""
        size = (masses * self._shares).norm(dim=1)
        return violations.norm(dim=1) / (self.curvature * size).clamp(min=1e-300)

    def residual(self, masses: Tensor, gradient: Tensor) -> Tensor:
        """The size of the projected gradient, for feasible masses."""
        slopes = self.slopes(masses, gradient)
        slopes = torch.where(masses > 0, slopes, slopes.clamp(max=0))
        slopes = torch.where(masses < self.upper, slopes, slopes.clamp(min=0))
        return self.relative(slopes * self.active, masses)

    def repair(self, masses: Tensor) -> Tensor:
        """Return feasible masses close to these. Rows stay on their bounds wherever the sums allow."""
        coupling = self.coupling
        masses = torch.where(masses.isfinite().all(1, keepdim=True), masses, self.start)
        masses = torch.minimum(masses.clamp(0, 1), self.upper) * self.active
        for rows in (self.free(masses), self.active):
            missing = coupling.spread(1 - coupling.sum(masses))
            wrong = missing.abs() > _SUM_ERROR
            if not wrong.any():
                break
            room = torch.where(missing > 0, self.upper.clamp(max=1) - masses, masses) * rows
            share = (missing / coupling.spread(coupling.sum(room)).clamp(min=1e-300)).clamp(-1, 1)
            masses = torch.minimum(masses + share * room * wrong, self.upper)
        return masses
