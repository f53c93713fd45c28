"""A Nyström approximation of the covariance, from a few sites."""

import torch
from torch import Tensor

from torchcfd.operators.factorisation.cholesky import pivoted_cholesky
from torchcfd.operators.operator import Index
from torchcfd.outcomes.process.covariance import Covariance, Sites, pick, spread
from torchcfd.support.randomness import shuffled

_CANDIDATES = 2**13


class _Candidates:
    """The covariance among some sites, in the form that `pivoted_cholesky` reads."""

    def __init__(self, covariance: Covariance, rows: Sites, columns: Sites) -> None:
        self.covariance = covariance
        self.rows = rows
        self.columns = columns

    def diagonal(self) -> Tensor:
        return self.covariance.variances(self.rows)[None]

    def block(self, rows: Index, columns: Index) -> "_Candidates":
        return _Candidates(self.covariance, self.rows.take(rows), self.columns.take(columns))

    def matrix(self) -> Tensor:
        return self.covariance.matrix(self.rows, self.columns)[None]


class Landmarks:
    """K ≈ L Lᵀ. Pivoted Cholesky picks up to `rank` landmarks among the sites of the first `pool` points."""

    def __init__(self, covariance: Covariance, pool: int, rank: int) -> None:
        self.covariance = covariance
        groups = covariance.groups
        order = shuffled(pool * groups, covariance.mixes.device)[:_CANDIDATES]
        sites = Sites(order // groups, order % groups)
        centre = covariance.mixes.new_zeros(1, len(order))
        candidates = _Candidates(covariance, sites, sites)
        self.sites = sites.take(pivoted_cholesky(candidates, centre, rank, 0.0).pivots)
        values, vectors = torch.linalg.eigh(covariance.matrix(self.sites, self.sites))
        kept = values > 1e-11 * values[-1]  # equal rows make the matrix singular
        self.whiten = vectors[:, kept] / values[kept].sqrt()

    def features(self, sites: Sites) -> Tensor:
        """The sites' rows of L."""
        return self.covariance.matrix(sites, self.sites) @ self.whiten

    def project(self, points: Index, masses: Tensor) -> Tensor:
        """Lᵀ times masses (points, G, k)."""
        at_points = self.covariance.product(self.sites.points, points, masses)
        return self.whiten.T @ pick(at_points, self.sites.groups)

    def expand(self, points: Index, loads: Tensor) -> Tensor:
        """L times loads (r, k), as (points, G, k)."""
        masses = spread(self.whiten @ loads, self.sites.groups, self.covariance.groups)
        return self.covariance.product(points, self.sites.points, masses)
