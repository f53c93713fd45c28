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
    def row_ridge(self) -> Tensor:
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
        """Average values on all rows over each set of equal rows."""
        return self.kinds.sum(values) / self.counts

    def shared(self, masses: Tensor) -> Tensor:
        """Divide each distinct row's mass equally among the rows that it stands for."""
        return (masses / self.counts)[:, self.kinds.kind]

    def on_all_rows(self, iterate: Iterate, upper: Tensor) -> Iterate:
        """Expand a solution to all rows. Rounding must not move a row off its `upper` bound, or past it."""
        capped = (iterate.masses >= self.upper)[:, self.kinds.kind]
        masses = torch.where(capped, upper, torch.minimum(self.shared(iterate.masses), upper))
        return Iterate(masses, iterate.gradient[:, self.kinds.kind], iterate.iterations)


def merge(problem: Problem) -> Merged:
    """Merge the equal rows of one problem.

    The distinct rows are sorted by group and then along a direction, so that a rank's share of them contains
    most of their neighbours.
    """
    labels = [problem.group[0], problem.ridge[0], problem.upper[0]]
    if problem.moments is not None:  # rows that are equal for the kernel may differ in a moment's feature
        features = problem.moments.features[0]
        labels.append((features * torch.arange(2, 2 + features.shape[1]).to(features).log().sqrt()).sum(1))
    kinds = distinct(problem.gram, labels)
    part = problem.on_rows(kinds.rows)
    counts = kinds.sum(torch.ones_like(problem.start))
    summed = {"ridge": part.ridge / counts, "upper": part.upper * counts, "start": kinds.sum(problem.start)}
    return Merged(
        part.gram, part.between, **(part.tensors() | summed), kinds=kinds, counts=counts, moments=part.moments
    )
