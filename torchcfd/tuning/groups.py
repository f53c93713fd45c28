"""The rows to learn from, group by group. No objective ever compares the outcomes of two groups."""

from dataclasses import dataclass

import torch
from torch import Tensor

LEAST_ROWS = 10


@dataclass(frozen=True, eq=False)
class Group:
    """One group's rows in random order, and those of the outcomes that vary in it."""

    x: Tensor  # (n, d)
    y: Tensor  # (n, k) float64

    def __len__(self) -> int:
        return len(self.x)

    def take(self, rows: Tensor | slice) -> "Group":
        return Group(self.x[rows], self.y[rows])

    def draw(self, size: int, generator: torch.Generator) -> "Group":
        """Return up to `size` rows, without replacement."""
        if len(self) <= size:
            return self
        return self.take(self.random_rows(1, size, generator)[0])

    def random_rows(self, batches: int, size: int, generator: torch.Generator) -> Tensor:
        """Return (batches, size) row numbers, distinct within a batch, at a cost independent of n.

        The rows, taken as a ring, are cut into `size` arcs from a random start, and each arc gives one.
        """
        edges = torch.arange(size + 1, device="cpu") * len(self) // size
        draws = torch.randint(2**62, (batches, size + 1), generator=generator, device="cpu")
        rows = draws[:, :1] + edges[:-1] + draws[:, 1:] % edges.diff()
        return (rows % len(self)).to(self.x.device)

    def split(self, share: float) -> tuple["Group", "Group"]:
        """Return the rows to train on, and the `share` of the rows that is held out."""
        count = int(share * len(self))
        return self.take(slice(count, None)), self.take(slice(count))


def read_groups(x: Tensor, z: Tensor, y: Tensor, labels: list[int]) -> list[Group]:
    """Centre the outcomes in each group, and give each outcome a pooled variance of one.

    The rows must be in random order.
    """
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
