"""Equal rows get equal masses, so they are solved as one row that holds their sum."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcfd.operators.repeats import Distinct, distinct
from torchcfd.solvers.problem import Iterate, Problem


@dataclass(frozen=True)
class Merged(Problem):
    """One problem on its distinct rows. Its residual is that of the problem on all rows."""

    kinds: Distinct
    counts: Tensor

    @cached_property
    def sizes(self) -> Tensor:
        return self.coupling.sum(self.counts)

    @property
    def own_ridge(self) -> Tensor:
        return self.ridge * self.counts

    def multipliers(self, gradient: Tensor, rows: Tensor) -> Tensor:
        weights = rows * self.counts
        return self.coupling.spread(
            self.coupling.sum(weights * gradient) / self.coupling.sum(weights).clamp(min=1)
        )

    def relative(self, violations: Tensor, masses: Tensor) -> Tensor:
        root = self.counts.sqrt()
        return super().relative(violations * root, masses / root)

    def mean(self, values: Tensor) -> Tensor:
        """From all rows to the distinct ones."""
        return self.kinds.sum(values) / self.counts

    def shared(self, masses: Tensor) -> Tensor:
        """From the distinct rows to all."""
        return (masses / self.counts)[:, self.kinds.kind]

    def on_all_rows(self, found: Iterate, upper: Tensor) -> Iterate:
        """Share out a solution. Dividing must not move a row off its `upper` bound, or past it."""
        capped = (found.masses >= self.upper)[:, self.kinds.kind]
        masses = torch.where(capped, upper, torch.minimum(self.shared(found.masses), upper))
        return Iterate(masses, found.gradient[:, self.kinds.kind], found.iterations)


def merge(problem: Problem) -> Merged:
    """The rows also come sorted by group and then in space, so that a share of them holds its neighbours."""
    labels = [problem.group[0], problem.ridge[0], problem.upper[0]]
    if problem.moments is not None:  # the kernel may ignore a column that they hold
        features = problem.moments.features[0]
        labels.append((features * torch.arange(2, 2 + features.shape[1]).to(features).log().sqrt()).sum(1))
    kinds = distinct(problem.gram, labels)
    part = problem.on_rows(kinds.rows)
    counts = kinds.sum(torch.ones_like(problem.start))
    summed = {"ridge": part.ridge / counts, "upper": part.upper * counts, "start": kinds.sum(problem.start)}
    return Merged(
        part.gram, part.between, **(part.tensors() | summed), kinds=kinds, counts=counts, moments=part.moments
    )
