"""The checked inputs of one analysis, whichever call they came through.

Shapes throughout the pipeline use these letters:

n, M, P   the rows, the rows of a target sample, and both together, with the rows first
O         the outcomes
S         the populations: each level of `by`, if there is one, and last the whole
G         the groups, or for a dose the B-splines of which each row is a mixture
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.deferred import Watched
from torchcfd.nn.rows import Rows
from torchcfd.samples.balancer import Balancer
from torchcfd.samples.clusters import arrange
from torchcfd.samples.design import Design, Draws
from torchcfd.samples.spline import Spline
from torchcfd.samples.wide import WideColumns
from torchcfd.solvers import Solution

# Gives the covariates by name and before they are encoded, for a learner that picks its columns by name.
NamedCovariates = Callable[[], dict[Any, np.ndarray]]


class Levels(NamedTuple):
    """The parts of the target that get an effect each. Every stratum lies inside one."""

    name: str
    labels: tuple[Any, ...]
    codes: Tensor  # (P,)


class Covariates(NamedTuple):
    """What is known of the columns of x. Any beyond the `sources` were derived from those before them."""

    descriptions: list[str]  # of every column, for messages
    sources: list[str]  # the user's covariate behind each column
    named: NamedCovariates | None = None
    aliases: tuple[str, ...] = ()  # further names for the columns, which earlier releases used
    wide: WideColumns | None = None  # further covariates at the points, which x does not hold as they are


class Target(NamedTuple):
    """A sample from the population to weight toward, without its rows of zero weight."""

    x: Tensor  # (M, d)
    weight: Tensor | None
    kept: np.ndarray | None = None  # marks these among the rows that the user gave


class Uptake(NamedTuple):
    """The treatment that each row received, where the groups are those of an instrument."""

    values: Tensor  # (n,) float64
    labels: tuple[Any, Any] = (0, 1)  # of the untreated and of the treated


class Dose(NamedTuple):
    name: str
    values: Tensor  # (n,), in the user's units


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of positive sampling weight. With a dose, they form a single group."""

    x: Tensor  # (n, d)
    z: Tensor  # (n,): the labels or the dose, as the weighting method takes them
    group: Tensor  # (n,), counted from zero
    group_labels: tuple[Any, ...]
    group_names: tuple[str, ...]
    reference: int  # the group that the others are compared with
    outcomes: Tensor  # (n, O) float64, with zeros where they are missing
    outcome_names: tuple[str, ...]
    covariates: Covariates
    balancer: Balancer
    sample_weight: Tensor | None = None  # (n,)
    kept: np.ndarray | None = None  # marks these among the rows that the user gave
    target: Target | None = None
    target_is_fixed: bool = False  # whether its rows are the population itself, and add no sampling error
    focal: int | None = None  # the group that is the target of an ATT or an ATC
    uptake: Uptake | None = None
    dose: Dose | None = None
    design: Design = Design()
    levels: Levels | None = None
    cluster: Tensor | None = None  # (n,), counted from zero
    crossed_cluster: Tensor | None = None  # (n,): a second way to cluster the rows
    indicators: Tensor | None = None  # (P, ·): of the strata, for outcome models, unless x has them
    # (n, O): where the outcomes are imputed, what was seen of them. Its events are counted, and not theirs.
    seen_outcomes: Tensor | None = None

    def with_spline_of(self, other: "Sample") -> "Sample":
        """A copy whose doses, if it has any, are on the other's B-splines."""
        sample = replace(self)
        if self.dose is not None:
            vars(sample)["spline"] = other.spline
        return sample

    @property
    def groups(self) -> int:
        return len(self.group_names)

    @property
    def clusters(self) -> int | None:
        """How many there are of those that folds and draws keep whole."""
        return None if self.cluster is None else int(self.cluster.max()) + 1

    @property
    def cluster_ways(self) -> list[Tensor]:
        return [way for way in (self.cluster, self.crossed_cluster) if way is not None]

    @property
    def cluster_codes(self) -> list[np.ndarray]:
        return [on_host(way) for way in self.cluster_ways]

    def clustered(self, ways: Sequence[np.ndarray]) -> "Sample":
        """With the rows clustered in each of these ways, whose codes (n,) count from zero."""
        treatment = on_host(self.group if self.dose is None else self.dose.values).astype(float)
        main, crossed = (
            None if way is None else self.group.new_tensor(way) for way in arrange(ways, treatment)
        )
        return replace(self, cluster=main, crossed_cluster=crossed)

    @property
    def observed(self) -> Tensor | None:
        """Which rows have an outcome, or None if all do."""
        return self.design.observed

    @property
    def with_outcome(self) -> Tensor | slice:
        """An index of the rows that have an outcome."""
        return slice(None) if self.observed is None else self.observed

    @property
    def points(self) -> Tensor:
        """The covariates of the rows and then of any target, (P, d)."""
        return self.x if self.target is None else torch.cat([self.x, self.target.x])

    @property
    def regressors(self) -> Tensor:
        """What an outcome model sees of the `points`."""
        points = self.points.detach().double()
        return points if self.indicators is None else torch.cat([points, self.indicators], 1)

    @cached_property
    def spline(self) -> Spline:
        assert self.dose is not None
        return Spline.of(on_host(self.dose.values[self.with_outcome]))

    @cached_property
    def treatment(self) -> Tensor:
        """Each row's group (n,), or its dose's loadings on the B-splines (n, G)."""
        return self.group if self.dose is None else self.spline(self.dose.values)

    @property
    def width(self) -> int:
        """G."""
        return self.groups if self.dose is None else self.spline.width

    @cached_property
    def is_risk(self) -> Tensor:
        """Which outcomes are zeros and ones, so that their means lie between those."""
        return ((self.outcomes == 0) | (self.outcomes == 1)).all(0)

    @cached_property
    def stratum(self) -> Tensor:
        """Of each point, (P,)."""
        return self.group.new_zeros(len(self.points)) if self.design.stratum is None else self.design.stratum

    @cached_property
    def cells(self) -> Tensor:
        """Numbers each row's group within its stratum, or is −1 if the row has no outcome."""
        cells = self.stratum[: len(self.group)] * self.groups + self.group
        return cells if self.observed is None else cells.masked_fill(~self.observed, -1)

    @property
    def cell_names(self) -> list[str]:
        places = [f" where {stratum}" for stratum in self.design.strata] or [""]
        return [name + place for place in places for name in self.group_names]

    @property
    def cell_sizes(self) -> list[int]:
        """How many rows with an outcome each cell has."""
        return torch.bincount(self.cells + 1, minlength=len(self.cell_names) + 1)[1:].tolist()

    @cached_property
    def in_population(self) -> Tensor:
        """Which points belong to each population, (P, S)."""
        everyone = torch.ones_like(self.stratum, dtype=torch.bool)[:, None]
        if self.levels is None:
            return everyone
        codes = torch.arange(len(self.levels.labels), device=everyone.device)
        return torch.cat([self.levels.codes[:, None] == codes, everyone], 1)

    @property
    def population_names(self) -> list[str]:
        """Words to put after the name of a group or a contrast, such as " where sex = f"."""
        if self.levels is None:
            return [""]
        return [*(f" where {self.levels.name} = {label}" for label in self.levels.labels), ""]

    def in_group(self) -> Tensor:
        """Ones for the rows that have an outcome, in each population and group: (n, S, groups)."""
        member = self.group[:, None] == torch.arange(self.groups, device=self.x.device)
        member = member & (self.cells >= 0)[:, None]
        return (self.in_population[: len(member), :, None] & member[:, None]).double()

    @cached_property
    def target_weight(self) -> Tensor:
        """Each row's share of the target up to a factor: (M,) with a target sample, and otherwise (n,)."""
        rows = self.x if self.target is None else self.target.x
        weight = self.sample_weight if self.target is None else self.target.weight
        if weight is None:
            weight = self.outcomes.new_ones(len(rows))
        if self.focal is not None:
            weight = weight * (self.group == self.focal)
        return weight if self.design.tilt is None else weight * self.design.tilt

    @cached_property
    def target_masses(self) -> Tensor:
        """The whole target's masses on the points, (P,)."""
        weight = self.target_weight.detach()
        return torch.nn.functional.pad(weight / weight.sum(), (len(self.stratum) - len(weight), 0))

    @cached_property
    def population_masses(self) -> Tensor:
        """Each population's masses on the points, (P, S)."""
        masses = self.target_masses[:, None] * self.in_population
        return masses if self.levels is None else masses / masses.sum(0)

    @property
    def target_is_sampled(self) -> bool:
        return self.target is not None and not self.target_is_fixed

    def solve(self, draws: Draws | None = None) -> Solution:
        """Solve for the weights of all rows, or of each draw. A draw that cannot meet moments gets NaN."""
        solution = self._solve(draws)
        if draws is None and isinstance(self.balancer.method, Watched):  # a study can afford to wait
            self.balancer.method.check()
        return solution

    def _solve(self, draws: Draws | None) -> Solution:
        needs_padding = draws is not None and (draws.present is not None or self.balancer.holds_moments)
        if self.design.is_plain and not needs_padding:
            return self.balancer.method.solve(**self._arguments(draws))
        rows = Rows(self.x, self.z, self.sample_weight, None)
        if self.target is not None:
            rows = rows._replace(target=self.target.x, target_weight=self.target.weight)
        return self.design.solve(self.balancer.method, rows, self.group, self.focal, draws)

    def _arguments(self, draws: Draws | None) -> dict[str, Tensor]:
        rows = slice(None) if draws is None else draws.rows
        target_rows = slice(None) if draws is None else draws.target_rows
        arguments = {"x": self.x[rows], "z": self.z[rows]}
        if self.sample_weight is not None:
            arguments["sample_weight"] = self.sample_weight[rows]
        if self.target is not None:
            arguments["target"] = self.target.x[target_rows]
        if self.target is not None and self.target.weight is not None:
            arguments["target_weight"] = self.target.weight[target_rows]
        return arguments
