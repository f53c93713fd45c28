"""The checked inputs of one analysis, and who is compared with whom."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import like_columns, paired
from torchcfd.checks.arguments import as_labels, as_real_tensor, check_not_negative


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows of positive sampling weight. G groups, C contrasts, and K columns of values."""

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

    @property
    def groups(self) -> int:
        return len(self.names)

    @property
    def counts(self) -> list[int]:
        return torch.bincount(self.group, minlength=self.groups).tolist()

    @property
    def outcomes(self) -> int:
        return self.values.shape[1] - self.instrumented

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

    @property
    def contrast_names(self) -> tuple[str, ...]:
        if self.groups == 1:
            return ("mean",)
        pairs = zip(self.contrast.argmax(1).tolist(), self.contrast.argmin(1).tolist(), strict=True)
        return tuple(f"{self.names[group]} vs {self.names[reference]}" for group, reference in pairs)


def find_label(name: str, label: Any, labels: list[int], shown: object = None) -> int:
    if label not in labels:
        raise ValueError(f"{name} must be one of the groups' labels, {shown or labels}; got {label!r}.")
    return labels.index(label)


def contrast_matrix(groups: int, reference: int, like: Tensor) -> Tensor:
    """One row for each group but the reference. A single group is compared with nothing."""
    identity = torch.eye(groups, dtype=like.dtype, device=like.device)
    if groups == 1:
        return identity
    return torch.cat([identity[:reference], identity[reference + 1 :]]) - identity[reference]


def _rows(name: str, value: Any, x: Tensor, *, columns: bool = False, of: str = "x") -> Tensor:
    """Return one value for each row of x as (n,), or with `columns` any number of them as (n, k)."""
    tensor = as_real_tensor(name, value, x.device)
    matrix = tensor[:, None] if tensor.ndim == 1 else tensor
    if (
        matrix.ndim != 2
        or len(matrix) != len(x)
        or not (matrix.shape[1] > 0 if columns else matrix.shape[1] == 1)
    ):
        wanted = f"({len(x)},)" + (f" or ({len(x)}, outcomes)" if columns else "")
        raise ValueError(
            f"{name} must have shape {wanted}, to match {of} of shape {tuple(x.shape)}; got "
            f"{tuple(tensor.shape)}."
        )
    return matrix if columns else matrix[:, 0]


def _points(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    points = as_real_tensor(name, value, device)
    if points.ndim != 2 or 0 in points.shape:
        raise ValueError(
            f"{name} must have shape (rows, columns), with at least one of each; got {tuple(points.shape)}. "
            "For a batch of point estimates, use weighted_effect."
        )
    return points if points.is_floating_point() else points.double()


def _read_target(target: Any, weight: Any, x: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the target's rows of positive weight, and their weights."""
    target = _points("target", target, x.device).to(x.dtype)
    if target.shape[1] != x.shape[1]:
        raise ValueError(f"target must have the {x.shape[1]} columns of x; got shape {tuple(target.shape)}.")
    if weight is None:
        return target, None
    weight = _rows("target_weight", weight, target, of="target").double()
    check_not_negative("target_weight", weight)
    if not weight.any():
        raise ValueError("target_weight is zero on every row. The target needs some weight.")
    return target[weight > 0], weight[weight > 0]


def _focal_and_reference(method: Any, labels: list[int], reference: Any, shown: object) -> tuple[int, int]:
    if method.focal is not None:
        focal = find_label("focal", method.focal, labels, shown)
    elif method.estimand != "ate" and len(labels) > 2:
        raise ValueError(
            f"estimand={method.estimand!r} with {len(labels)} groups needs focal=, one of {shown}."
        )
    else:
        focal = 0 if method.estimand == "atc" else len(labels) - 1
    if reference is not None:
        return focal, find_label("reference", reference, labels, shown)
    if method.estimand == "atc":
        return focal, focal
    return focal, 1 - focal if len(labels) == 2 else 0


def read_sample(
    x: Any,
    z: Any,
    y: Any,
    method: Any,
    *,
    weights: Any = None,
    treatment: Any = None,
    sample_weight: Any = None,
    target: Any = None,
    target_weight: Any = None,
    fixed_target: bool,
    reference: Any,
    group_names: Mapping[Any, Any] | None,
) -> tuple[Sample, Tensor | None]:
    """Check the user's tensors. Return the sample, and the given weights of its rows."""
    x, z, y, weights, treatment, sample_weight = paired(
        x=x, z=z, y=y, weights=weights, treatment=treatment, sample_weight=sample_weight
    )
    target, target_weight = paired(target=target, target_weight=target_weight)
    target, x = like_columns(target, x, "target"), _points("x", x)
    z = as_labels(_rows("z", z, x))
    values = _rows("y", y, x, columns=True).double()
    if treatment is not None:
        values = torch.cat([values, _rows("treatment", treatment, x).double()[:, None]], 1)
    if weights is not None:
        weights = _rows("weights", weights, x).double()
        check_not_negative("weights", weights)
    if target is not None:
        target, target_weight = _read_target(target, target_weight, x)
    elif target_weight is not None or fixed_target:
        option = "fixed_target" if fixed_target else "target_weight"
        raise ValueError(f"{option} describes a target sample, but target is None. Pass target= too.")
    if sample_weight is not None:
        sample_weight = _rows("sample_weight", sample_weight, x).double()
        check_not_negative("sample_weight", sample_weight)

    unique, group = torch.unique(z, return_inverse=True)
    labels = unique.tolist()
    names = tuple(str(dict(group_names or {}).get(label, label)) for label in labels)
    if len(labels) == 1 and (target is None or treatment is not None):
        raise ValueError(f"z has one level, {names[0]}; an effect needs at least two groups.")
    if sample_weight is not None:
        kept = sample_weight > 0
        _check_every_group("sample_weight", group[kept], names)
        x, z, group, values, sample_weight = x[kept], z[kept], group[kept], values[kept], sample_weight[kept]
        weights = None if weights is None else weights[kept]
    if weights is not None:
        _check_every_group("weights", group[weights > 0], names)

    focal, baseline = _focal_and_reference(method, labels, reference, f"[{', '.join(names)}]")
    target_is_weighted = target_weight is not None
    if not target_is_weighted:
        target_weight = values.new_ones(len(x if target is None else target))
    if target is None and sample_weight is not None:
        target_weight = sample_weight
    if target is None and method.estimand != "ate":
        target_weight = target_weight * (group == focal)
    sample = Sample(
        x=x,
        z=z,
        group=group,
        values=values,
        instrumented=treatment is not None,
        sample_weight=sample_weight,
        target=target,
        target_is_weighted=target_is_weighted,
        target_weight=target_weight,
        fixed_target=fixed_target,
        contrast=contrast_matrix(len(labels), baseline, values),
        names=names,
        normalized=getattr(method, "normalized", True),
    )
    return sample, weights


def _check_every_group(name: str, group: Tensor, names: tuple[str, ...]) -> None:
    for count, label in zip(torch.bincount(group, minlength=len(names)).tolist(), names, strict=True):
        if count == 0:
            raise ValueError(f"{name} is zero on every row of group {label}. Each group needs some weight.")
