"""The rows to learn from, group by group. No objective ever compares the outcomes of two groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

LEAST_ROWS = 10


@dataclass(frozen=True, eq=False)
class Group:
    """One group's rows, and those of the outcomes that vary in it."""

    x: Tensor  # (n, d)
    y: Tensor  # (n, k) float64

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Tensor) -> "Group":
        rows = rows.to(self.x.device)
        return Group(self.x[rows], self.y[rows])

    def draw(self, size: int, generator: torch.Generator) -> "Group":
        """Return up to `size` rows, without replacement."""
        if len(self) <= size:
            return self
        return self.take(torch.randperm(len(self), generator=generator, device="cpu")[:size])

    def split(self, share: float, generator: torch.Generator) -> tuple["Group", "Group"]:
        """Return the rest, and a random `share` of the rows."""
        order = torch.randperm(len(self), generator=generator, device="cpu")
        count = min(int(share * len(self)), len(self) // 2)
        return self.take(order[count:]), self.take(order[:count])


def read_groups(x: Tensor, z: Tensor, y: Tensor, labels: list[int]) -> list[Group]:
    """Centre the outcomes in each group, and give each outcome a pooled variance of one."""
    members = [rows for rows in (z == label for label in labels) if int(rows.sum()) >= LEAST_ROWS]
    if not members:
        largest = max(int((z == label).sum()) for label in labels)
        raise ValueError(
            f"Tuning needs at least {LEAST_ROWS} rows in a group that is weighted, but the largest has "
            f"{largest}. Use a fixed kernel."
        )
    tiny = torch.finfo(y.dtype).tiny
    y = y / y.abs().amax(0).clamp_min(tiny)  # first, so that no square overflows
    centred = [y[rows] - y[rows].mean(0) for rows in members]
    spread = torch.cat(centred).square().mean(0).sqrt().clamp_min(tiny)
    groups = []
    for rows, values in zip(members, centred, strict=True):
        varies = (values != values[0]).any(0)
        if varies.any():
            groups.append(Group(x[rows], (values / spread)[:, varies]))
    if not groups:
        raise ValueError(
            "The outcome is constant inside every group that is weighted, so there is nothing to learn "
            "from. Use a fixed kernel."
        )
    return groups
