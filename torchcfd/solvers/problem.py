"""A batch of quadratic programs over products of simplices, and their optimality conditions."""

import math
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.coupling import Coupling
from torchcfd.operators.operator import Operator

_SUM_ERROR = 1e-13


class Iterate(NamedTuple):
    masses: Tensor  # (B, n), feasible
    gradient: Tensor  # (B, n): H a − embedding, in float64 throughout
    iterations: Tensor  # (B,)

    @staticmethod
    def joined(parts: list["Iterate"]) -> "Iterate":
        return parts[0] if len(parts) == 1 else Iterate(*map(torch.cat, zip(*parts, strict=True)))

    @staticmethod
    def zeros(problem: "Problem") -> "Iterate":
        return Iterate(*map(torch.zeros_like, (problem.start, problem.start, problem.group[:, 0])))

    def put(self, b: int, rows: Tensor | slice, single: "Iterate") -> None:
        self.masses[b, rows] = single.masses[0]
        self.gradient[b, rows] = single.gradient[0]
        self.iterations[b] = single.iterations[0]

    def improve(self, problems: Tensor, better: "Iterate") -> None:
        self.masses[problems] = better.masses
        self.gradient[problems] = better.gradient
        self.iterations[problems] += better.iterations


class Moments(NamedTuple):
    """In each group, the sum of the masses times a feature must lie within its leeway of zero."""

    features: Tensor  # (B, n, m)
    leeway: Tensor  # (B, m), may be zero or infinite


class Subset(NamedTuple):
    """Some of a problem's rows, with each group's count of them, for taking means within groups."""

    rows: Tensor  # (B, n)
    member: Tensor  # (B, G, n)
    sizes: Tensor  # (B, G), at least one
    coupling: Coupling

    def mean(self, values: Tensor) -> Tensor:
        """Give every row the mean of its group's values on these rows."""
        return self.coupling.spread((self.member * values[:, None]).sum(2) / self.sizes)

    def centred(self, values: Tensor) -> Tensor:
        """Project on the vectors that are zero off these rows and sum to zero in each group."""
        return (values - self.mean(values)) * self.rows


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
    moments: Moments | None = field(default=None, kw_only=True)  # for ``solvers.moments``

    @cached_property
    def coupling(self) -> Coupling:
        return Coupling(self.group, self.within, self.between)

    @cached_property
    def sizes(self) -> Tensor:
        return self.coupling.sum(self.active)

    @cached_property
    def _shares(self) -> Tensor:
        """For each row, the size of its group divided by that of the largest group."""
        return self.coupling.spread(self.sizes / self.sizes.amax(1, keepdim=True).clamp(min=1))

    @property
    def active(self) -> Tensor:
        return self.coupling.active

    @property
    def row_ridge(self) -> Tensor:
        """The ridge of one original row. It differs from `ridge` where equal rows have been merged."""
        return self.ridge

    def tensors(self) -> dict[str, Tensor]:
        return {name: getattr(self, name) for name in TENSORS}

    def on(self, gram: Operator) -> "Problem":
        return self if gram is self.gram else replace(self, gram=gram)

    def select(self, problems: slice | Tensor) -> "Problem":
        chosen = {name: tensor[problems] for name, tensor in self.tensors().items()}
        moments = self.moments and Moments(*(each[problems] for each in self.moments))
        return Problem(self.gram.select(problems), self.between, **chosen, moments=moments)

    def on_rows(self, rows: Tensor) -> "Problem":
        chosen = {name: each[:, rows] if each.ndim == 2 else each for name, each in self.tensors().items()}
        moments = self.moments and self.moments._replace(features=self.moments.features[:, rows])
        return Problem(self.gram.on_rows(rows), self.between, **chosen, moments=moments)

    def with_only(self, rows: Tensor) -> "Problem":
        """The same H, with every other row taking no part."""
        return replace(self, group=torch.where(rows, self.group, -1))

    def product(self, values: Tensor) -> Tensor:
        return self.coupling.product(self.gram, values) + self.ridge * values

    def value(self, masses: Tensor, gradient: Tensor) -> Tensor:
        return (masses * (gradient - self.embedding)).sum(1)

    def free(self, masses: Tensor) -> Tensor:
        return self.active & (masses > 0) & (masses < self.upper)

    def among(self, rows: Tensor) -> Subset:
        member = self.coupling.member * rows[:, None]
        return Subset(rows, member, member.sum(2).clamp(min=1), self.coupling)

    def missing(self, masses: Tensor) -> Tensor:
        """Give each row the amount by which its group's masses fall short of one, ignoring rounding."""
        missing = self.coupling.spread(1 - self.coupling.sum(masses))
        return missing * (missing.abs() > _SUM_ERROR)

    def with_marginal_rows(self, masses: Tensor, gradient: Tensor, free: Tensor, short: Tensor) -> Tensor:
        """Free one row in each group that has none, or else nothing would fix its sum or its multiplier.

        If the group is `short` of mass, that is the row of least gradient that can take more. Otherwise it is
        the row of greatest gradient that has some mass.
        """
        stuck = (self.coupling.member > 0) & (self.coupling.sum(free) == 0)[..., None]  # (B, G, n)
        candidates = stuck & torch.where(short, masses < self.upper, masses > 0)[:, None]
        best = torch.where(candidates, torch.where(short, -gradient, gradient)[:, None], -math.inf).argmax(2)
        chosen = torch.arange(free.shape[1], device=free.device) == best[..., None]
        return free | (candidates & chosen).any(1)

    def multipliers(self, gradient: Tensor, rows: Tensor) -> Tensor:
        return self.among(rows).mean(gradient)

    def slopes(self, masses: Tensor, gradient: Tensor) -> Tensor:
        """The gradient less each group's multiplier. At the optimum it is zero on the free rows."""
        free = self.free(masses)
        return gradient - self.multipliers(
            gradient, self.with_marginal_rows(masses, gradient, free, free & False)
        )

    def relative(self, violations: Tensor, masses: Tensor) -> Tensor:
        """Turn `violations` of optimality into a bound on the weights' relative error (strong convexity)."""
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
            missing = self.missing(masses)
            if not missing.any():
                break
            room = torch.where(missing > 0, self.upper.clamp(max=1) - masses, masses) * rows
            share = (missing / coupling.spread(coupling.sum(room)).clamp(min=1e-300)).clamp(-1, 1)
            masses = torch.minimum(masses + share * room, self.upper)
        return masses


TENSORS = tuple(each.name for each in fields(Problem) if each.type is Tensor)
