"""Averages of the cohorts' effects, with their scores.

The means behind the scores are the C comparisons' effects, and then the cohorts' shares of the units. Every
average weights a comparison by its cohort's share, so the error of those shares counts too.
"""

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.slopes import Slopes, jacobian
from torchcfd.inference.scores import Scores
from torchcfd.inference.summary import Summary, Units
from torchcfd.panels.adoption import Cell
from torchcfd.panels.comparisons import Compared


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

    def averages(self, chosen: np.ndarray) -> Summary:
        """One for each row of `chosen` (F, C), which marks its comparisons."""
        marks = torch.from_numpy(chosen * 1.0)
        places = chosen.shape[1] + torch.from_numpy(self.cohort_of_cell)

        def averaged(means: Tensor) -> Tensor:
            shares = means.index_select(-1, places.clone())
            return (shares * means[..., : len(places)]) @ marks.T.clone() / (shares @ marks.T.clone())

        slopes = Slopes(jacobian(averaged, self.means)[None, :, None, :, None], False)
        return Summary(
            on_host(averaged(self.means)), self.units, Scores(self.influence, slopes, self.unseen), self.level
        )
