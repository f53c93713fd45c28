"""Joins the ranks' rows into one problem, with the gradients that DistributedDataParallel expects.

Every rank differentiates the whole problem, for the mean of the ranks' losses. So a kernel's parameters
get the same gradient everywhere, and each rank's rows get that of the sum, as under SyncBatchNorm.
"""

from typing import Any

import torch
from torch import Tensor

from torchcfd.nn.rows import Rows, check_shapes
from torchcfd.support.ranks import Collective, Ranks


def _gather(ranks: Ranks, tensor: Tensor, sizes: list[int]) -> Tensor:
    if not tensor.is_floating_point():
        return ranks.gather(tensor.long(), 1, sizes)
    local = ranks.local_rows(sizes)
    return Collective.apply(
        tensor, lambda part: ranks.gather(part, 1, sizes), lambda whole: whole[:, local] * ranks.size
    )


def join(ranks: Ranks, given: Rows, weight_name: str) -> tuple[Rows, torch.Size, list[int]]:
    """Check each rank's rows, and return all of them, their batch shape, and how many each rank has."""
    if ranks.size == 1:
        return *check_shapes(given, weight_name, allow_empty=False), []
    with ranks.together():
        rows, batch = check_shapes(given, weight_name, allow_empty=True)
    layout = {"batch shape": tuple(batch), "width": rows.x.shape[2]}
    for name, each in rows._asdict().items():
        layout[name] = None if each is None else each.dtype if each.is_floating_point() else "integers"
    lengths = [0 if each is None else each.shape[1] for each in rows]
    layouts, lengths_by_rank = zip(*ranks.exchange((layout, lengths)), strict=True)
    for name in layout:
        if any(other[name] != layouts[0][name] for other in layouts):
            raise ValueError(f"The ranks disagree on {name}: {[other[name] for other in layouts]}.")
    sizes = [list(each) for each in zip(*lengths_by_rank, strict=True)]
    for name, each, size in zip(rows._fields, rows, sizes, strict=True):
        if each is not None and not sum(size):
            raise ValueError(f"{name} has no rows on any rank.")
    pairs = zip(rows, sizes, strict=True)
    joined: list[Any] = [None if each is None else _gather(ranks, each, size) for each, size in pairs]
    return Rows(*joined), batch, sizes[0]


def local_rows(ranks: Ranks, tensor: Tensor, sizes: list[int]) -> Tensor:
    """Return this rank's rows of a result (B, n) that covers all ranks' rows."""
    if ranks.size == 1:
        return tensor
    local = ranks.local_rows(sizes)
    return Collective.apply(
        tensor, lambda whole: whole[:, local].clone(), lambda part: ranks.gather(part, 1, sizes) / ranks.size
    )


def common(ranks: Ranks, tensor: Tensor) -> Tensor:
    """Return a result that is the same on every rank. Its gradient is averaged over the ranks."""
    if ranks.size == 1:
        return tensor
    return Collective.apply(tensor, torch.clone, lambda gradient: ranks.sum(gradient) / ranks.size)
