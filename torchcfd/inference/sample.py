"""The checked inputs of one analysis, and who is compared with whom."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.arguments import find_focal, find_label
from torchcfd.checks.arrays import like_columns, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.rows import Observations, read_points, read_weights
from torchcfd.inference.design import Design, Picked
from torchcfd.nn.rows import Rows
from torchcfd.solvers import Solution
from torchcfd.support.devices import near_float64


class Levels(NamedTuple):
    """The parts of the target that get an effect each. Every stratum lies inside one."""

    name: str
    labels: tuple[Any, ...]
    names: tuple[str, ...]
    codes: Tensor  # (P,)


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of positive sampling weight. G groups, C contrasts, and K columns of values.

    P counts the rows and then any of a target. The S populations are the `levels`, if any, and last the
    whole.
    """

    x: Tensor  # (n, d)
    z: Tensor  # (n,), the labels as the weighting method knows them
    group: Tensor  # (n,), from 0 to G - 1
    values: Tensor  # (n, K) float64: the outcomes, then the treatment if z is an instrument
    instrumented: bool
    sample_weight: Tensor | None  # (n,)
    target: Tensor | None  # (M, d)
    target_is_weighted: bool
    target_weight: Tensor  # (M,) with a target, else (n,): each row's share of the target, up to a factor
    fixed_target: bool
    contrast: Tensor  # (C, G)
    names: tuple[str, ...]  # of the groups
    normalized: bool  # False for Horvitz-Thompson weights
    labels: tuple[Any, ...] = ()  # of the groups, as the user knows them
    focal: Tensor | None = None  # (n,): the rows that are the target of an ATT or an ATC
    measure: str = "difference"
    design: Design | None = None
    levels: Levels | None = None
    cluster: Tensor | None = None  # (n,), counted from zero
    indicators: Tensor | None = None  # (P, ·): of the strata, for outcome models, unless x has them

    @property
    def groups(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> list[int]:
        """Of the rows that have an outcome, in each cell."""
        return torch.bincount(self.cells + 1, minlength=len(self.cell_names) + 1)[1:].tolist()

    @property
    def observed(self) -> Tensor | None:
        """Which rows have an outcome, unless all do. The others' values are zeros."""
        return None if self.design is None else self.design.observed

    @cached_property
    def stratum(self) -> Tensor:
        own = None if self.design is None else self.design.stratum
        return self.group.new_zeros(len(self.points)) if own is None else own

    @cached_property
    def cells(self) -> Tensor:
        """Each row's group in its stratum, or −1 if it has no outcome."""
        cells = self.stratum[: len(self.group)] * self.groups + self.group
        return cells if self.observed is None else cells.masked_fill(~self.observed, -1)

    @property
    def cell_names(self) -> list[str]:
        strata = () if self.design is None else self.design.strata
        return [f"{name} where {stratum}" for stratum in strata for name in self.names] or list(self.names)

    @cached_property
    def populations(self) -> Tensor:
        """Which of the points belong to each, (P, S)."""
        everyone = torch.ones_like(self.stratum, dtype=torch.bool)[:, None]
        if self.levels is None:
            return everyone
        codes = torch.arange(len(self.levels.names), device=everyone.device)
        return torch.cat([self.levels.codes[:, None] == codes, everyone], 1)

    @property
    def population_names(self) -> list[str]:
        """To follow the name of a group or a contrast."""
        return (
            [*(f" where {self.levels.name} = {name}" for name in self.levels.names), ""]
            if self.levels
            else [""]
        )

    @cached_property
    def aims(self) -> Tensor:
        """Each population's masses on the points, (P, S)."""
        masses = self.target_masses[:, None] * self.populations
        return masses if self.levels is None else masses / masses.sum(0)

    def cell_members(self) -> Tensor:
        """Ones for the rows that have an outcome in each population's groups, (n, S, G)."""
        member = (self.group[:, None] == torch.arange(self.groups, device=self.x.device)) & (self.cells >= 0)[
            :, None
        ]
        return (self.populations[: len(member), :, None] & member[:, None]).double()

    @property
    def regressors(self) -> Tensor:
        points = self.points.detach().double()
        return points if self.indicators is None else torch.cat([points, self.indicators], 1)

    @property
    def outcomes(self) -> int:
        return self.values.shape[1] - self.instrumented

    @property
    def rounding(self) -> Tensor:
        """A difference in each outcome that is too small to mean anything."""
        return 1e-9 * self.values[:, : self.outcomes].detach().abs().amax(0)

    @property
    def target_is_sampled(self) -> bool:
        return self.target is not None and not self.fixed_target

    @property
    def points(self) -> Tensor:
        """The rows, and then any of a target."""
        return self.x if self.target is None else torch.cat([self.x, self.target])

    @property
    def target_masses(self) -> Tensor:
        """On the `points`."""
        share = self.target_weight.detach() / self.target_weight.detach().sum()
        return torch.nn.functional.pad(share, (0 if self.target is None else len(self.x), 0))

    def problem(self, rows: Tensor | slice = slice(None), target_rows: Tensor | slice = slice(None)) -> dict:
        """The arguments with which the method solves for these rows' weights."""
        arguments = {"x": self.x[rows], "z": self.z[rows]}
        if self.sample_weight is not None:
            arguments["sample_weight"] = self.sample_weight[rows]
        if self.target is not None:
            arguments["target"] = self.target[target_rows]
        if self.target_is_weighted:
            arguments["target_weight"] = self.target_weight[target_rows]
        return arguments

    def solve(self, method: Any, picked: Picked | None = None) -> Solution:
        """Solve for the weights of all rows, or of draws. A draw that cannot meet its moments gets NaN."""
        if self.design is None and (
            picked is None or picked.present is None and not getattr(method, "moments", 0)
        ):
            return method.solve(**self.problem(*(picked or ())[:2]))
        target_weight = self.target_weight if self.target is not None else None
        data = Rows(self.x, self.z, self.sample_weight, None, self.target, target_weight)
        design = self.design or Design()
        if picked is None:
            return design.solve_whole(method, data, self.focal)
        return design.solve(method, data, self.focal, picked, strict=False)

    @property
    def contrast_names(self) -> tuple[str, ...]:
        if self.groups == 1:
            return ("mean",)
        pairs = zip(self.contrast.argmax(1).tolist(), self.contrast.argmin(1).tolist(), strict=True)
        return tuple(f"{self.names[group]} vs {self.names[reference]}" for group, reference in pairs)


def contrast_matrix(groups: int, reference: int, like: Tensor) -> Tensor:
    """One row for each group but the reference. A single group is compared with nothing."""
    identity = torch.eye(groups, dtype=like.dtype, device=like.device)
    if groups == 1:
        return identity
    return torch.cat([identity[:reference], identity[reference + 1 :]]) - identity[reference]


class Target(NamedTuple):
    points: Tensor | None
    weight: Tensor | None
    fixed: bool


def read_target(target: Any, weight: Any, fixed: bool, x: Tensor, given_x: Any) -> Target:
    """Keep the target's rows of positive weight. `given_x` is x as the user passed it."""
    if target is None:
        if fixed:
            raise ValueError("fixed_target describes a target sample, but target is None. Pass target= too.")
        return Target(None, None, False)
    target, weight = map(near_float64, paired(target=target, target_weight=weight))
    findings = Findings()
    target = read_points(like_columns(target, given_x, "target"), "target", findings, x).to(x.dtype)
    weight = read_weights(weight, "target_weight", target, findings, "target")
    findings.report()
    kept = slice(None) if weight is None else weight > 0
    return Target(target[kept], None if weight is None else weight[kept], fixed)


def _focal_and_reference(method: Any, labels: list[int], reference: Any, shown: object) -> tuple[int, int]:
    focal = find_focal(method, labels, shown)
    if reference is not None:
        return focal, find_label("reference", reference, labels, shown)
    if method.estimand == "atc":
        return focal, focal
    return focal, 1 - focal if len(labels) == 2 else 0


def make_sample(
    rows: Observations,
    toward: Target,
    method: Any,
    instrumented: bool,
    reference: Any,
    group_names: Any,
    design: Design | None = None,
) -> tuple[Sample, Tensor | None]:
    """Return the sample, and the given weights of its rows."""
    unique, group = torch.unique(rows.z, return_inverse=True)
    labels = unique.tolist()
    target, target_weight, fixed_target = toward
    names = tuple(str(dict(group_names or {}).get(label, label)) for label in labels)
    if len(labels) == 1 and (instrumented or target is None and (design is None or design.observed is None)):
        raise ValueError(f"z has one level, {names[0]}; an effect needs at least two groups.")
    if rows.sample_weight is not None:
        rows = rows.take(kept := rows.sample_weight > 0)
        group = group[kept]
        _check_every_group("sample_weight", group, names)
    if rows.weights is not None:
        _check_every_group("weights", group[rows.weights > 0], names)

    focal, baseline = _focal_and_reference(method, labels, reference, f"[{', '.join(names)}]")
    if target_weight is None:
        target_weight = rows.values.new_ones(len(group if target is None else target))
    if target is None and rows.sample_weight is not None:
        target_weight = rows.sample_weight
    if target is None and method.estimand != "ate":
        target_weight = target_weight * (group == focal)
    return Sample(
        x=rows.x,
        z=rows.z,
        group=group,
        values=rows.values,
        instrumented=instrumented,
        sample_weight=rows.sample_weight,
        target=target,
        target_is_weighted=toward.weight is not None,
        target_weight=target_weight,
        fixed_target=fixed_target,
        contrast=contrast_matrix(len(labels), baseline, rows.values),
        names=names,
        normalized=getattr(method, "normalized", True),
        labels=tuple(labels),
        focal=group == focal if target is None and method.estimand != "ate" else None,
        design=design,
    ), rows.weights


def _check_every_group(name: str, group: Tensor, names: tuple[str, ...]) -> None:
    for count, label in zip(torch.bincount(group, minlength=len(names)).tolist(), names, strict=True):
        if count == 0:
            raise ValueError(f"{name} is zero on every row of group {label}. Each group needs some weight.")
