"""Linear solves with A, the covariance of the observed outcomes. The rows are the first of the points."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchcfd.operators.operator import Index
from torchcfd.outcomes.process.blocks import Blocks
from torchcfd.outcomes.process.covariance import ALL, Covariance, Sites, pick, spread
from torchcfd.outcomes.process.regression import cholesky
from torchcfd.support.progress import progress
from torchcfd.support.warnings import ConvergenceWarning, warn

DENSE_ROWS = 2000
_BLOCK_ROWS = 256
_BLOCK_ENTRIES = 2**25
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


class LowRank:
    """A ≈ L Lᵀ + D, in time linear in n. D holds the noise and what L misses, within the blocks.

    With blocks of one row this is the FITC approximation: a process that treats what L misses as noise.
    """

    def __init__(self, blocks: Blocks, noise: Tensor) -> None:
        self.blocks = blocks
        self.covariance = blocks.covariance
        self.rows = blocks.rows
        self.landmarks = blocks.landmarks
        count, size = blocks.members.shape
        self.inverses = noise.new_empty(count, size, size)
        diagonal = noise.new_empty(count, size)
        inner = torch.eye(blocks.rank, dtype=noise.dtype, device=noise.device)
        with progress("Factoring the outcome model", 2 * len(blocks.chunks), "block") as bar:
            for at in blocks.chunks:
                features = blocks.features(at)
                missed = blocks.covariances(at)
                missed.diagonal(dim1=1, dim2=2).mul_(1 + 1e-6).add_(noise[blocks.members[at]])
                self.inverses[at] = torch.cholesky_inverse(cholesky(missed - features @ features.mT))
                inner.addmm_(features.flatten(0, 1).T, self._times(at, features).flatten(0, 1))
                bar.update()
            # Woodbury: A⁻¹ = D⁻¹ − D⁻¹ L (I + Lᵀ D⁻¹ L)⁻¹ Lᵀ D⁻¹.
            self.root = cholesky(inner)
            for at in blocks.chunks:
                halves = self._halved(self._times(at, blocks.features(at)).flatten(0, 1))
                taken = torch.linalg.vector_norm(halves, dim=1).square().view(-1, size)
                diagonal[at] = self.inverses[at].diagonal(dim1=1, dim2=2) - taken
                bar.update()
        self.precision = blocks.in_order(diagonal)

    def _times(self, at: slice, blocked: Tensor) -> Tensor:
        """D⁻¹ times values (B, b, k) on these blocks."""
        inverses = self.inverses[at]
        return inverses * blocked if inverses.shape[1] == 1 else (blocked.mT @ inverses).mT

    def _halved(self, features: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.root.T, features, upper=True, left=False)

    def inverse_on(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """With blocks of one row: p and H such that A⁻¹ on these rows is diag(p) − H Hᵀ."""
        precisions = self.inverses[rows, 0]
        return precisions[:, 0], self._halved(precisions * self.landmarks.features(self.rows.take(rows)))

    def product(self, rows: Index, columns: Index, masses: Tensor) -> Tensor:
        return self.landmarks.expand(rows, self.landmarks.project(columns, masses))

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        blocks = self.blocks
        first = self._times(ALL, rhs[blocks.members])
        explained = blocks.expand(torch.cholesky_solve(blocks.project(first), self.root))
        return blocks.in_order(first - self._times(ALL, explained))

    def explained(self, points: Tensor) -> Tensor:
        features = self.landmarks.features(_every_group(points, self.covariance.groups))
        prior, left = (each.unflatten(0, (len(points), -1)) for each in (features, self._halved(features)))
        return prior @ prior.mT - left @ left.mT


class Iterative:
    """Exact solves by conjugate gradients, in memory linear in n. The variances are the preconditioner's."""

    def __init__(self, blocks: Blocks, noise: Tensor) -> None:
        self.blocks = blocks
        self.covariance = blocks.covariance
        self.groups = blocks.rows.groups
        self.noise = noise
        self.preconditioner = LowRank(blocks, noise)
        self.product = self.covariance.in_single_precision(noise).product
        # Rows that are sorted by group have runs of zeros in their masses, which the C++ kernels skip.
        self.order = self.groups.argsort(stable=True) if self.groups.ndim == 1 else blocks.rows.points
        self.precision = self.preconditioner.precision
        self.explained = self.preconditioner.explained

    def _times(self, values: Tensor) -> Tensor:
        """A times (n, k)."""
        groups = self.groups[self.order]
        masses = spread(values[self.order], groups, self.covariance.groups)
        image = pick(self.product(self.order, self.order, masses), groups)
        return (self.noise[:, None] * values).index_add_(0, self.order, image)

    def solve(self, rhs: Tensor, enough: Tensor) -> Tensor:
        solution = torch.zeros_like(rhs)
        residual = rhs.clone()
        direction = self.preconditioner.solve(residual, enough)
        error = (direction * residual).sum(0)
        with progress("Fitting the outcome", unit=" passes") as bar:
            for _ in range(MAX_ITER):
                moving = error > enough
                if not moving.any():
                    return solution
                image = torch.zeros_like(direction)
                image[:, moving] = self._times(direction[:, moving])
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
    earlier: System | None = None,
) -> System:
    """`pool` counts the rows and the target's points. Unless `exact`, the time is linear in their number.

    Only a dense system models `shared` noise. The others ignore it, and so have slightly larger residuals.
    An `earlier` system must differ from this one in its noise alone.
    """
    rows = Sites(torch.arange(len(groups), device=groups.device), groups)
    if len(groups) <= DENSE_ROWS and (exact or pool <= 8 * DENSE_ROWS):
        return Dense(covariance, rows, noise, shared)
    if isinstance(earlier, Iterative | LowRank):
        return type(earlier)(earlier.blocks, noise)
    if exact:
        size = max(2, min(_BLOCK_ROWS, _BLOCK_ENTRIES // len(noise)))
        return Iterative(Blocks(covariance, rows, pool, size), noise)
    return LowRank(Blocks(covariance, rows, pool, 1, most_rank), noise)
