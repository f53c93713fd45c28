"""The rows of a call: checked, flattened to one batch dimension, and sorted into groups."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.arrays import like_columns, paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import as_points, as_row_values, batch_shape, flatten

_MAX_GROUPS = 256


class Rows(NamedTuple):
    """Tensors of shape (B, n, ...) for the sample, and (B, m, ...) for the target."""

    x: Tensor
    z: Any  # a tensor, or None before `check_shapes` if there is a target
    weight: Tensor | None
    mask: Tensor | None
    target: Tensor | None = None
    target_weight: Tensor | None = None


def check_dose_given(given: Rows, continuous: bool) -> None:
    if continuous and given.z is None:
        raise TypeError("With continuous=True, z must be a tensor of doses, but got None.")


def check_shapes(given: Rows, weight_name: str, allow_empty: bool) -> tuple[Rows, torch.Size]:
    """Check the user's arguments. Return them with one batch dimension, and the original batch shape."""
    x, z, weight, mask = paired(**{"x": given.x, "z": given.z, weight_name: given.weight, "mask": given.mask})
    target, target_weight = paired(target=given.target, target_weight=given.target_weight)
    target = None if target is None else like_columns(target, x, "target")
    x = as_points(x, "x", allow_empty=allow_empty)
    shapes = {"x": x.shape[:-2]}
    values = []
    if z is None and target is None:
        raise TypeError(
            "z must be a tensor of group labels or doses, but got None. To weight all rows toward another "
            "sample, pass that as target=."
        )
    if z is None:
        z = torch.zeros(x.shape[-2], dtype=torch.bool, device=x.device)
    if target is not None:
        target = as_points(target, "target", x, allow_empty)
        shapes["target"] = target.shape[:-2]
    for name, value in (("z", z), (weight_name, weight), ("mask", mask), ("target_weight", target_weight)):
        if value is not None:
            points, points_name = (target, "target") if name == "target_weight" else (x, "x")
            value = as_row_values(value, name, points, points_name)
            shapes[name] = value.shape[:-1]
        values.append(value)
    batch = batch_shape(shapes)
    flat: list[Any] = [None if value is None else flatten(value, batch, 1) for value in values]
    z, weight, mask, target_weight = flat
    target = None if target is None else flatten(target, batch, 2)
    return Rows(flatten(x, batch, 2), z, weight, mask, target, target_weight), batch


class Groups(NamedTuple):
    label: Tensor  # (B, n): counted from zero in each problem, in the order of z; −1 for masked rows
    number: Tensor  # (B,): how many groups each problem has
    weight: Tensor  # (B, n): zero for masked rows
    masses: Tensor  # (B, n): the weights, divided by their group's total
    size: Tensor  # (B, n): the number of rows of positive weight in each row's group
    is_sampled: bool  # whether weights were given

    @property
    def relative(self) -> Tensor:
        """The weights, scaled to mean one over each group's rows of positive weight."""
        return self.masses * self.size


def has_too_many_groups(count: Tensor, rows: Tensor | int) -> Tensor:
    return (count > _MAX_GROUPS) | ((count > 20) & (2 * count > rows))


def group_totals(values: Tensor, label: Tensor) -> Tensor:
    """Give each row of values (B, n) or (B, n, k) the sum over its group. Masked rows must hold zeros."""
    index = (label if values.ndim == 2 else label[..., None]).clamp(min=0).expand_as(values)
    return torch.zeros_like(values).scatter_add(1, index, values).gather(1, index)


def rank_labels(z: Tensor, present: Tensor) -> Tensor:
    """Number each problem's distinct labels from zero, with no synchronisation. Absent rows get −1."""
    z = z.detach() if z.is_floating_point() else z.long()
    absent = ~present
    ordered, order = z.masked_fill(absent, math.inf if z.is_floating_point() else 2**63 - 1).sort(1)
    ranks = torch.nn.functional.pad((ordered[:, 1:] != ordered[:, :-1]).cumsum(1), (1, 0))
    return order.scatter(1, order, ranks).masked_fill(absent, -1)


def split_dose(rows: Rows, dtype: torch.dtype, findings: Findings) -> tuple[Rows, Tensor]:
    """Return the rows as a single group, and their dose. Masked rows get the dose of an unmasked one."""
    dose = rows.z.to(dtype)
    if rows.mask is not None:
        present = rows.mask != 0
        dose = dose.masked_fill(~present, 0)
        dose = torch.where(present, dose, dose.detach().gather(1, present.byte().argmax(1, keepdim=True)))
    findings.finite(dose if rows.mask is None else dose * (rows.mask != 0), "z")
    return rows._replace(z=torch.zeros_like(dose, dtype=torch.bool)), dose


def target_masses(rows: Rows, dtype: torch.dtype, findings: Findings) -> Tensor:
    """Check a separate target, and return its masses (B, m)."""
    assert rows.target is not None
    findings.finite(rows.target, "target")
    weights = torch.ones_like(rows.target[..., 0], dtype=dtype)
    if rows.target_weight is not None:
        weights = rows.target_weight.to(dtype)
        findings.weights(weights, "target_weight", some=True)
    total = weights.sum(1, keepdim=True)
    return weights / total.masked_fill(total == 0, 1)


def check_values(
    rows: Rows, dtype: torch.dtype, weight_name: str, findings: Findings
) -> tuple[Tensor, Groups]:
    """Return the points in `dtype`, and their groups. Whatever masked rows hold is ignored."""
    x = rows.x.to(dtype)
    z = rows.z
    present = torch.ones_like(z, dtype=torch.bool)
    if rows.mask is not None:
        present = rows.mask != 0
        findings.error(
            present & (rows.mask != 1), "mask must be boolean, but holds {} values other than 0 and 1."
        )
        x = x.masked_fill(~present[..., None], 0)
    findings.finite(x, "x")
    if rows.mask is not None:
        middle = x.detach().sum(1, keepdim=True) / present.sum(1).clamp(min=1)[:, None, None]
        x = torch.where(present[..., None], x, middle)
    findings.labels(z if rows.mask is None else z.masked_fill(~present, 0))
    label = rank_labels(z, present)
    count = label.amax(1) + 1
    findings.error(
        count * has_too_many_groups(count, present.sum(1)),
        "z has too many distinct values ({}) to be group labels. For a dose, pass continuous=True.",
    )
    weight = present.to(dtype)
    if rows.weight is not None:
        weight = rows.weight.to(dtype).masked_fill(~present, 0)
        findings.weights(weight, weight_name)
    totals = group_totals(weight, label)
    if rows.weight is not None:
        findings.error(present & (totals == 0), weight_name + " is zero for all {} rows of a group.")
    size = totals if rows.weight is None else group_totals((weight > 0).to(dtype), label)
    masses = weight / totals.masked_fill(totals == 0, 1)
    return x, Groups(label, count, weight, masses, size, rows.weight is not None)
