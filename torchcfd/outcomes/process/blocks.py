"""The observed rows in blocks of close ones, with their rows of the covariance's low-rank factor."""

import math

import torch
from torch import Tensor

from torchcfd.outcomes.process.covariance import Covariance, Sites, pick, spread
from torchcfd.outcomes.process.landmarks import Landmarks

_MOST_RANK = 1024
_RANK_WORK = 3e11  # rows × rank², which is a few seconds
_CHUNK_ROWS = 2048
_KEPT_ENTRIES = 2**23  # a larger factor is worked out again wherever it is needed


def neighbourhoods(coordinates: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Cut the rows into (B, b) blocks of close ones, b ≤ size, with a mask that is false on padding."""
    n = len(coordinates)
    levels = max(0, math.ceil(math.log2(len(coordinates) / size)))
    places = torch.arange(math.ceil(n / 2**levels) * 2**levels, device=coordinates.device)
    blocks = places[None]
    for _ in range(levels):  # halve each block along its widest column
        points = coordinates[blocks % n]
        keys = points.take_along_dim(points.var(1, keepdim=True).argmax(2, keepdim=True), 2)[..., 0]
        blocks = blocks.gather(1, keys.argsort(dim=1, stable=True)).view(2 * len(blocks), -1)
    return blocks % n, blocks < n


class Blocks:
    """The rows in blocks of up to `size` close ones, and their factor L. Neither depends on the noise."""

    def __init__(
        self, covariance: Covariance, rows: Sites, pool: int, size: int, most_rank: int | None = None
    ) -> None:
        n = len(rows.points)
        rank = int(min(most_rank or _MOST_RANK, 5 * math.sqrt(n), math.sqrt(_RANK_WORK / n)))
        self.covariance = covariance
        self.rows = rows
        self.landmarks = Landmarks(covariance, pool, max(rank, 256))
        self.rank = self.landmarks.whiten.shape[1]
        if size == 1:
            self.members = rows.points[:, None]
            self.real = torch.ones_like(self.members, dtype=torch.bool)
        else:
            self.members, self.real = neighbourhoods(covariance.scaled_points[:n], size)
        count, size = self.members.shape
        height = max(1, _CHUNK_ROWS // size)
        self.chunks = [slice(first, first + height) for first in range(0, count, height)]
        self.kept = None
        if count * size * self.rank <= _KEPT_ENTRIES:
            self.kept = torch.cat([self.features(at) for at in self.chunks])

    def features(self, at: slice) -> Tensor:
        """These blocks' rows of L, (B, b, r), with zeros on the padding."""
        if self.kept is not None:
            return self.kept[at]
        features = self.landmarks.features(self.rows.take(self.members[at].flatten()))
        return features.unflatten(0, self.members[at].shape).mul_(self.real[at, :, None])

    def covariances(self, at: slice) -> Tensor:
        if self.members.shape[1] == 1:
            return self.covariance.variances(self.rows.take(at))[:, None, None]
        blocks = [self.covariance.matrix(sites, sites) for sites in map(self.rows.take, self.members[at])]
        return torch.stack(blocks).mul_(self.real[at, None] & self.real[at, :, None])

    def in_order(self, blocked: Tensor) -> Tensor:
        """From values (B, b, ...) to those of the rows."""
        values = blocked[self.real]
        return torch.empty_like(values).index_copy_(0, self.members[self.real], values)

    def project(self, blocked: Tensor) -> Tensor:
        """Lᵀ times values (B, b, k)."""
        if self.kept is not None:
            return (blocked.flatten(0, 1).T @ self.kept.flatten(0, 1)).T
        masses = spread(self.in_order(blocked), self.rows.groups, self.covariance.groups)
        return self.landmarks.project(slice(len(masses)), masses)

    def expand(self, loads: Tensor) -> Tensor:
        """L times loads (r, k), as (B, b, k)."""
        if self.kept is not None:
            return self.kept @ loads
        groups = self.rows.groups
        return pick(self.landmarks.expand(slice(len(groups)), loads), groups)[self.members]
