"""Averages of the cohorts' effects, with their scores.

The means behind the scores are the C comparisons' effects, and then the cohorts' shares of the units. Every
average weights a comparison by its cohort's share, so the error of those shares counts too.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.slopes import Slopes, jacobian
from torchcfd.inference.scores import Scores
from torchcfd.inference.variance import band_level, covariance_of_means, variance_of
from torchcfd.panels.adoption import Cell
from torchcfd.panels.comparisons import Compared
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.result import Influence
from torchcfd.results.significance import p_value
from torchcfd.support.distributions import critical_value, wald_tail


@dataclass(frozen=True, eq=False)
class Units:
    """The units as the variance of scores takes a sample."""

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


class Averager:
    def __init__(
        self,
        cells: list[Cell],
        compared: list[Compared],
        cohort: np.ndarray,
        weights: np.ndarray | None,
        clusters: list[np.ndarray],
        level: float,
    ) -> None:
        self.level = level
        cohorts, self.cohort_of_cell = np.unique([cell.cohort for cell in cells], return_inverse=True)
        masses = np.ones(len(cohort)) / len(cohort) if weights is None else weights / weights.sum()
        in_cohort = cohort[:, None] == cohorts
        shares = masses @ in_cohort
        self.means = torch.from_numpy(
            np.concatenate([[each.comparison.estimate for each in compared], shares])
        )
        influence = np.column_stack(
            [*(each.influence for each in compared), masses[:, None] * (in_cohort - shares)]
        )
        self.influence = torch.from_numpy(influence)[:, None, :, None]
        members = np.column_stack([*(cell.treated | cell.controls for cell in cells), in_cohort])
        self.units = Units(
            [torch.from_numpy(way) for way in clusters], torch.from_numpy(members * 1.0)[:, None]
        )
        self.unseen = torch.from_numpy(np.pad(self._unseen_covariance(compared, clusters), (0, len(shares))))[
            ..., None
        ]

    def _unseen_covariance(self, compared: list[Compared], clusters: list[np.ndarray]) -> np.ndarray:
        """That of the errors which the units' own terms do not show: any bias, and a lone cluster's noise.

        One cohort's comparisons share their imbalance, so their biases are taken to add up.
        """
        allowances = np.array([each.allowance for each in compared])
        borrowed = np.column_stack([each.borrowed for each in compared])
        covariances = []
        for way in clusters or [np.arange(len(borrowed))]:
            sums = np.zeros((way.max() + 1, len(compared)))
            np.add.at(sums, way, borrowed)
            covariances.append(sums.T @ sums)
        is_one_cohort = self.cohort_of_cell[:, None] == self.cohort_of_cell
        return (np.outer(allowances, allowances) + max(covariances, key=np.trace)) * is_one_cohort

    def averages(self, chosen: np.ndarray) -> "Averages":
        """One for each row of `chosen` (F, C), which marks its comparisons."""
        marks = torch.from_numpy(chosen * 1.0)
        places = chosen.shape[1] + torch.from_numpy(self.cohort_of_cell)

        def averaged(means: Tensor) -> Tensor:
            shares = means.index_select(-1, places.clone())
            return (shares * means[..., : len(places)]) @ marks.T.clone() / (shares @ marks.T.clone())

        slopes = Slopes(jacobian(averaged, self.means)[None, :, None, :, None], False)
        return Averages(
            on_host(averaged(self.means)), self.units, Scores(self.influence, slopes, self.unseen), self.level
        )


class Averages:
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

    def _ends(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        margin = critical_value(level, self.degrees_of_freedom) * self.std_error
        return self.estimate - margin, self.estimate + margin

    def fields(self, has_levels: bool) -> dict[str, Any]:
        """Those of an `Effect`. Unless it `has_levels`, there is a single average."""

        def shaped(values: np.ndarray) -> Any:
            return values.copy() if has_levels else values.item()

        simultaneous = band_level(self.units, self.scores, self.level, slice(None), slice(None), None)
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
            "_influences": (Influence(self.scores.influence, self.scores.slopes, None),),
        }

    def test_of_zero(self) -> Heterogeneity:
        """Wald's test that all are zero, with Hotelling's allowance for an estimated covariance."""
        errors = self.std_error.clip(min=1e-300)
        correlations = self.covariance / errors / errors[:, None]
        scores = self.estimate / errors
        statistic = float(scores @ np.linalg.pinv(correlations, hermitian=True) @ scores)
        terms = max(int(np.linalg.matrix_rank(correlations, hermitian=True)), 1)
        freedom = max(float(np.minimum(self.degrees_of_freedom, 1e9).mean()), terms)
        left = freedom - terms + 1
        return Heterogeneity(statistic, terms, float(wald_tail(statistic * left / freedom, terms, left)))
