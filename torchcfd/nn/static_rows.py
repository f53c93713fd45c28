"""The rows of a call that never waits for the device: their groups as a matrix, and their deferred checks."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.deferred import Deferred, Watch
from torchcfd.checks.tensors import working_dtype
from torchcfd.kernels import Kernel
from torchcfd.nn.rows import Rows, has_too_many_groups
from torchcfd.operators.backends import native

NOT_FINITE = "x, z or target has NaN or infinite values, or the kernel overflows on them."


class StaticRows(NamedTuple):
    """In the working precision. Whatever masked rows held is gone."""

    points: Tensor  # (B, n + m, d): the rows, and then any of a target
    z: Tensor  # (B, n)
    present: Tensor | None  # (B, n, 1): one for the rows that are not masked
    same: Tensor  # (B, n, n): one where two such rows are in one group
    sizes: Tensor  # (B, n, 1): of each row's group, and at least one
    shares: Tensor  # (B, n, 1): equal masses in each group
    groups: Tensor  # (B, 1, 1): how many there are
    target: Tensor | None  # (B, m, 1): its masses


def backend_for(backend: str, device: torch.device) -> str:
    """On a CPU there is nothing to wait for, and the C++ kernels are quicker."""
    is_native = backend == "auto" and device.type == "cpu" and native.KERNELS is not None
    return "auto" if is_native else "static"


def as_masses(weights: Tensor, name: str, totals: Tensor, deferred: Deferred) -> Tensor:
    """Divide weights (B, n, 1) by their `totals`."""
    is_bad = ~((weights >= 0) & (weights < torch.inf) & (totals > 0))
    deferred.error(
        is_bad.flatten(1).any(1), f"{name} has a negative, NaN or infinite value, or no positive one."
    )
    return weights / totals


def read_rows(rows: Rows, continuous: bool, deferred: Deferred) -> StaticRows:
    dtype = working_dtype(rows.x)
    x = rows.x.to(dtype)
    z = rows.z.to(dtype) if continuous else rows.z
    batch, n = z.shape
    present = None
    if rows.mask is not None:
        is_present = rows.mask != 0
        if rows.mask.dtype != torch.bool:
            deferred.error((is_present & (rows.mask != 1)).any(1), "mask has values other than 0 and 1.")
        present = is_present[..., None].to(dtype)
        first = is_present.byte().argmax(1, keepdim=True)
        x = torch.where(is_present[..., None], x, x.detach().take_along_dim(first[..., None], 1))
        x = x.masked_fill(~is_present.any(1)[:, None, None], 0)
        z = torch.where(is_present, z, z.detach().gather(1, first))
        z = z.masked_fill(~is_present.any(1, keepdim=True), 0)

    same = x.new_ones(batch, n, n) if continuous else (z[..., None] == z[:, None]).to(dtype)
    if present is not None:
        same = same * present * present.mT
    sizes = same.sum(2, keepdim=True).clamp(min=1)
    shares = sizes.reciprocal() if present is None else present / sizes
    groups = shares.sum(1, keepdim=True).round()
    if z.is_floating_point() and not continuous:
        deferred.error((z.frac() != 0).any(1), "z has values that are not whole numbers, and so no groups.")
    if z.dtype != torch.bool and not continuous:
        rows_present = n if present is None else present.sum((1, 2))
        too_many = has_too_many_groups(groups[:, 0, 0], rows_present)
        deferred.error(too_many, "z has too many distinct values to be group labels.")

    if rows.target is None:
        return StaticRows(x, z, present, same, sizes, shares, groups, None)
    m = rows.target.shape[1]
    if rows.target_weight is None:
        target = x.new_full((batch, m, 1), 1 / m)
    else:
        weights = rows.target_weight[..., None].to(dtype)
        target = as_masses(weights, "target_weight", weights.sum(1, keepdim=True), deferred)
    return StaticRows(
        torch.cat([x, rows.target.to(dtype)], 1), z, present, same, sizes, shares, groups, target
    )


def watch_flatness(kernel: Kernel, matrix: Tensor, rows: StaticRows, deferred: Deferred) -> None:
    """Only a bandwidth that the user gave can be far too large or too small. `matrix` is (B, n, n)."""
    if not any([getattr(each, "bandwidth", None) is not None for each in kernel.modules()]):  # noqa: C419
        return
    n = matrix.shape[1]
    x = rows.points[:, :n].detach()
    matrix = matrix.detach()
    peak = matrix[:, 0, 0]
    counted = torch.ones_like(matrix) if rows.present is None else rows.present * rows.present.mT
    count = counted.diagonal(dim1=1, dim2=2).sum(1)
    mean = (matrix * counted).sum((1, 2)) / count.square()
    is_flat = (peak - mean <= 1e-6 * peak) | ((mean * count - peak).abs() <= 1e-4 * peak)
    message = (
        "The kernel is flat in {} problems: its bandwidth is far too large or too small for x, and it "
        "measures little imbalance. Rescale x, or leave the bandwidth to the median heuristic."
    )
    deferred.watch(is_flat & (peak > 0) & (x != x[:, :1]).flatten(1).any(1), Watch(message, is_once=True))
