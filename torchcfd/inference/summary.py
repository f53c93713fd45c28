"""Figures that are worked out from the scores of earlier steps, and so have no `Sample` of their own."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.slopes import Slopes
from torchcfd.inference.scores import Scores
from torchcfd.inference.variance import covariance_of_means, variance_of
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.result import Influence
from torchcfd.results.significance import p_value
from torchcfd.support.distributions import critical_value, simultaneous_level, wald_tail


@dataclass(frozen=True, eq=False)
class Units:
    """Rows, or a panel's units, as the variance of scores takes a sample."""

    cluster_ways: list[Tensor]
    members: Tensor  # (U, 1, means): ones for the units that each mean rests on
    dose = None

    @property
    def cluster(self) -> Tensor | None:
        return self.cluster_ways[0] if self.cluster_ways else None

    @property
    def crossed_cluster(self) -> Tensor | None:
        return self.cluster_ways[1] if len(self.cluster_ways) > 1 else None

    def in_group(self) -> Tensor:
        return self.members


class Summary:
    """F figures of one population and one outcome, with their intervals and their band."""

    def __init__(self, estimate: np.ndarray, units: Units, scores: Scores, level: float) -> None:
        self.estimate = estimate
        self.units = units
        self.scores = scores
        self.level = level
        variance = variance_of(units, scores)
        self.std_error = variance.std_error[0, :, 0]
        self.degrees_of_freedom = variance.degrees_of_freedom[0, :, 0]
        slopes = scores.slopes.values[0, :, 0, :, 0]
        covariance = on_host(slopes @ covariance_of_means(units, scores, slice(None), slice(None)) @ slopes.T)
        # With two ways to cluster, a standard error has a floor that this covariance lacks.
        np.fill_diagonal(covariance, np.square(self.std_error))
        self.covariance = covariance

    @classmethod
    def of_terms(
        cls,
        estimate: np.ndarray,
        influence: np.ndarray,
        ways: Sequence[np.ndarray],
        level: float,
        unseen: np.ndarray,
    ) -> "Summary":
        """From the points' influence (P, F), and the covariance of the errors that it does not show."""
        count = len(estimate)
        terms = torch.from_numpy(influence)[:, None, :, None]
        units = Units(
            [torch.from_numpy(way) for way in ways], terms.new_ones(1, 1, 1).expand(len(terms), 1, count)
        )
        slopes = Slopes(torch.from_numpy(np.eye(count))[None, :, None, :, None], False)
        return cls(estimate, units, Scores(terms, slopes, torch.from_numpy(unseen)[..., None]), level)

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        margin = critical_value(level, self.degrees_of_freedom) * self.std_error
        return self.estimate - margin, self.estimate + margin

    def _correlations(self) -> np.ndarray:
        errors = self.std_error.clip(min=1e-150)
        return self.covariance / errors / errors[:, None]

    def _band_level(self) -> float:
        """The symmetric root does not depend on the eigenvectors' signs, which rounding can flip."""
        if len(self.estimate) == 1:
            return self.level
        values, vectors = np.linalg.eigh(self._correlations())
        roots = np.sqrt(np.where(values > 1e-10, values, 0))
        return simultaneous_level(torch.from_numpy(vectors * roots @ vectors.T), self.level)

    def fields(self, has_levels: bool, kept: np.ndarray | None = None) -> dict[str, Any]:
        """Those of an `Effect`. Unless it `has_levels`, there is a single figure."""

        def shaped(values: np.ndarray) -> Any:
            return values.copy() if has_levels else values.item()

        simultaneous = self._band_level()
        interval = self._ends(self.level)
        return {
            "estimate": shaped(self.estimate),
            "interval": tuple(map(shaped, interval)),
            "band": tuple(map(shaped, self._ends(simultaneous))),
            "std_error": shaped(self.std_error),
            "p_value": shaped(p_value(self.estimate, *interval, self.level, self.degrees_of_freedom)),
            "degrees_of_freedom": shaped(self.degrees_of_freedom),
            "tensor": torch.from_numpy(np.array(shaped(self.estimate))),
            "level": self.level,
            "_band_levels": simultaneous,
            "_covariances": self.covariance[..., None, None] if has_levels else None,
            "_influences": (Influence(self.scores.influence, self.scores.slopes, kept),),
        }

    def test_of_zero(self) -> Heterogeneity:
        """Wald's test that all are zero, with Hotelling's allowance for an estimated covariance."""
        correlations = self._correlations()
        scores = self.estimate / self.std_error.clip(min=1e-300)
        statistic = float(scores @ np.linalg.pinv(correlations, hermitian=True) @ scores)
        terms = max(int(np.linalg.matrix_rank(correlations, hermitian=True)), 1)
        freedom = max(float(np.minimum(self.degrees_of_freedom, 1e9).mean()), terms)
        left = freedom - terms + 1
        return Heterogeneity(statistic, terms, float(wald_tail(statistic * left / freedom, terms, left)))
