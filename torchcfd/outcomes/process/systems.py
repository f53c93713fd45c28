"""Linear solves with A, the covariance of the observed outcomes. The rows are the first of the points."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcfd.operators.operator import Index
from torchcfd.outcomes.process.covariance import Covariance, Sites, pick, spread
from torchcfd.outcomes.process.landmarks import Landmarks
from torchcfd.outcomes.process.regression import cholesky
from torchcfd.support.progress import progress
from torchcfd.support.warnings import ConvergenceWarning, warn

DENSE_ROWS = 2000
_MOST_RANK = 1024
_RANK_WORK = 3e11  # rows × rank², which is a few seconds
_BLOCK_ROWS = 256
_BLOCK_ENTRIES = 2**25
_CHUNK_ROWS = 2048
MAX_ITER = 200


class ClusterNoise(NamedTuple):
    """The part of the noise that the rows of a cluster have in common."""

    cluster: Tensor  # (n,)
    deviations: Tensor  # (n,): its standard deviation at each row


class System(Protocol):
    precision: Tensor  # (n,): the diagonal of A⁻¹

    def product(self, rows: Index, columns: Index, masses: Tensor) -> Tensor:
        """As `Covariance.product`, in the covariance that this system stands for."""

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        """A⁻¹ times (n, k), with each column's squared error in the norm of A below `enough` (k,)."""

    def explained(self, points: Tensor) -> Tensor:
        """The prior less the posterior covariance among the groups at each point, (p, G, G)."""


def _every_group(points: Tensor, groups: int) -> Sites:
    labels = torch.arange(groups, device=points.device)
    return Sites(points.repeat_interleave(groups), labels.repeat(len(points)))


class Dense:
    """Exact, by a Cholesky factorisation."""

    def __init__(
        self, covariance: Covariance, rows: Sites, noise: Tensor, shared: ClusterNoise | None = None
    ) -> None:
        self.covariance = covariance
        self.rows = rows
        self.product = covariance.product
        matrix = covariance.matrix(rows, rows)
        if shared is not None:
            cluster, sizes = shared
            matrix = matrix.add_((cluster[:, None] == cluster) * sizes * sizes[:, None])
            noise = noise - sizes.square()
        matrix.diagonal().mul_(1 + 1e-12).add_(noise)
        self.inverse = torch.cholesky_inverse(cholesky(matrix))
        self.precision = self.inverse.diagonal()

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        return self.inverse @ rhs

    def explained(self, points: Tensor) -> Tensor:
        cross = self.covariance.matrix(_every_group(points, self.covariance.groups), self.rows)
        left, right = (each.unflatten(0, (len(points), -1)) for each in (cross @ self.inverse, cross))
        return left @ right.mT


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


class LowRank:
    """A ≈ L Lᵀ + D, in time linear in n. D holds the noise and what L misses, within blocks of close rows.

    With blocks of one row this is the FITC approximation: a process that treats what L misses as noise.
    """

    def __init__(
        self,
        covariance: Covariance,
        rows: Sites,
        noise: Tensor,
        pool: int,
        size: int = 1,
        most_rank: int | None = None,
    ) -> None:
        n = len(noise)
        rank = int(min(most_rank or _MOST_RANK, 5 * math.sqrt(n), math.sqrt(_RANK_WORK / n)))
        self.covariance = covariance
        self.rows = rows
        self.observed_points = slice(n)
        self.landmarks = Landmarks(covariance, pool, max(rank, 256))
        if size == 1:
            self.blocks = rows.points[:, None]
            self.real = torch.ones_like(noise, dtype=torch.bool)[:, None]
        else:
            self.blocks, self.real = neighbourhoods(covariance.scaled_points[:n], size)
        count, size = self.blocks.shape
        height = max(1, _CHUNK_ROWS // size)
        chunks = [slice(first, first + height) for first in range(0, count, height)]
        self.inverses = noise.new_empty(count, size, size)
        diagonal = noise.new_empty(count, size)
        inner = torch.eye(self.landmarks.whiten.shape[1], dtype=noise.dtype, device=noise.device)
        with progress("Factoring the outcome model", 2 * len(chunks), "block") as bar:
            for at in chunks:
                features = self._features(at)
                real = self.real[at]
                blocks = self._exact_blocks(at).mul_(real[:, None] & real[..., None])
                blocks.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(noise[self.blocks[at]])
                self.inverses[at] = torch.cholesky_inverse(cholesky(blocks - features @ features.mT))
                inner.addmm_(features.flatten(0, 1).T, (self.inverses[at] @ features).flatten(0, 1))
                bar.update()
            # Woodbury: A⁻¹ = D⁻¹ − D⁻¹ L (I + Lᵀ D⁻¹ L)⁻¹ Lᵀ D⁻¹.
            self.root = cholesky(inner)
            for at in chunks:
                halves = self._halved((self.inverses[at] @ self._features(at)).flatten(0, 1))
                taken = halves.square().sum(1).view(-1, size)
                diagonal[at] = self.inverses[at].diagonal(dim1=1, dim2=2) - taken
                bar.update()
        self.precision = self._in_order(diagonal)

    def _features(self, at: slice) -> Tensor:
        features = self.landmarks.features(self.rows.take(self.blocks[at].flatten()))
        return features.unflatten(0, self.blocks[at].shape) * self.real[at, :, None]

    def _exact_blocks(self, at: slice) -> Tensor:
        if self.blocks.shape[1] == 1:
            return self.covariance.variances(self.rows.take(at))[:, None, None]
        blocks = map(self.rows.take, self.blocks[at])
        return torch.stack([self.covariance.matrix(sites, sites) for sites in blocks])

    def _halved(self, features: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, features, upper=True, left=False)

    def inverse_on(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """With blocks of one row: p and H such that A⁻¹ on these rows is diag(p) − H Hᵀ."""
        precisions = self.inverses[rows, 0]
        return precisions[:, 0], self._halved(precisions * self.landmarks.features(self.rows.take(rows)))

    def _in_order(self, blocked: Tensor) -> Tensor:
        values = blocked[self.real]
        return torch.empty_like(values).index_copy_(0, self.blocks[self.real], values)

    def _divide(self, values: Tensor) -> Tensor:
        return self._in_order(self.inverses @ values[self.blocks])

    def product(self, rows: Index, columns: Index, masses: Tensor) -> Tensor:
        return self.landmarks.expand(rows, self.landmarks.project(columns, masses))

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        first = self._divide(rhs)
        groups = self.rows.groups
        loads = self.landmarks.project(self.observed_points, spread(first, groups, self.covariance.groups))
        explained = self.landmarks.expand(self.observed_points, torch.cholesky_solve(loads, self.root))
        return first - self._divide(pick(explained, groups))

    def explained(self, points: Tensor) -> Tensor:
        features = self.landmarks.features(_every_group(points, self.covariance.groups))
        prior, left = (each.unflatten(0, (len(points), -1)) for each in (features, self._halved(features)))
        return prior @ prior.mT - left @ left.mT


class Iterative:
    """Exact solves by conjugate gradients, in memory linear in n. The variances are the preconditioner's."""

    def __init__(self, covariance: Covariance, rows: Sites, noise: Tensor, pool: int) -> None:
        size = max(2, min(_BLOCK_ROWS, _BLOCK_ENTRIES // len(noise)))
        self.covariance = covariance
        self.groups = rows.groups
        self.noise = noise
        self.preconditioner = LowRank(covariance, rows, noise, pool, size)
        self.product = covariance.in_single_precision(noise).product
        self.precision = self.preconditioner.precision
        self.explained = self.preconditioner.explained

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        observed_points = slice(len(rhs))
        solution = torch.zeros_like(rhs)
        residual = rhs.clone()
        direction = self.preconditioner.solve(residual, enough)
        error = (direction * residual).sum(0)
        with progress("Fitting the outcome", unit=" passes") as bar:
            for _ in range(MAX_ITER):
                moving = error > enough
                if not moving.any():
                    return solution
                masses = spread(direction, self.groups, self.covariance.groups)
                image = pick(self.product(observed_points, observed_points, masses), self.groups)
                image = image + self.noise[:, None] * direction
                length = torch.where(moving, error / (direction * image).sum(0), 0.0)
                solution = solution + length * direction
                residual = residual - length * image
                guess = self.preconditioner.solve(residual, enough)
                previous = error
                error = (guess * residual).sum(0)
                direction = guess + torch.where(moving, error / previous, 0.0) * direction
                bar.update()
        warn(
            f"The outcome model's solve stopped after {MAX_ITER} passes, with an error "
            f"{(error / enough).max().sqrt():.2g} times its tolerance. The interval allows for the imbalance "
            "that this leaves, but its residuals are rough. solver='low_rank' needs no such solve.",
            ConvergenceWarning,
        )
        return solution


def system_for(
    covariance: Covariance,
    groups: Tensor,
    noise: Tensor,
    pool: int,
    exact: bool,
    shared: ClusterNoise | None = None,
    most_rank: int | None = None,
) -> System:
    """`pool` counts the rows and the target's points. Unless `exact`, the time is linear in their number.

    Only a dense system models `shared` noise. The others ignore it, and so have slightly larger residuals.
    """
    rows = Sites(torch.arange(len(groups), device=groups.device), groups)
    if len(groups) <= DENSE_ROWS and (exact or pool <= 8 * DENSE_ROWS):
        return Dense(covariance, rows, noise, shared)
    if exact:
        return Iterative(covariance, rows, noise, pool)
    return LowRank(covariance, rows, noise, pool, most_rank=most_rank)
