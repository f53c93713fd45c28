"""What a result keeps of the ensemble, to predict at new rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.outcomes.ensemble.condensing import as_dense
from torchcfd.outcomes.ensemble.link import Linearisation, Pilot
from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.ensemble.response import Response
from torchcfd.outcomes.ensemble.shares import Shares
from torchcfd.outcomes.learners.cross_fitting import Fits
from torchcfd.outcomes.model import NewRows, Posterior
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.outcomes.uptake import with_uptake
from torchcfd.support.records import storable


def _outer(values: Tensor) -> Tensor:
    return values[..., None] * values[..., None, :]


@storable("response predictor")
class ResponsePredictor(NamedTuple):
    observed: ObservedRows
    process: Process
    dual: Tensor
    exact: bool
    pilot: Pilot | None
    fits: Fits | None  # None unless the learners have a share
    shares: Shares
    levels: Tensor  # as in `Response`

    @classmethod
    def of(cls, response: Response, dual: Tensor) -> "ResponsePredictor":
        learned = response.learned if response.shares.of_learners.any() else None
        return cls(
            response.observed,
            response.process,
            dual,
            response.setting.exact,
            response.pilot,
            None if learned is None else learned.fits,
            response.shares,
            response.levels(),
        )

    def predict(self, points: Tensor, further: np.ndarray) -> tuple[Tensor, Tensor]:
        """Return the means (m, G) and their covariances (m, G, G). Only learners see `further`."""
        means, covariances = self.process.predict(self.observed, self.dual, points, self.exact)
        columns = standardised(self.process.basis, points)
        link = Linearisation.identity(points, self.observed.width)
        if self.pilot is not None:
            link = self.pilot.linearisation(columns, points)
        means = link.shift + link.scale * means
        covariances = _outer(link.scale) * covariances
        if self.fits is None:
            return means, covariances

        by_fold = points.new_tensor(self.fits.means(np.column_stack([columns, further])))  # (M, folds, m, G)
        learners = by_fold.mean(1)
        prior_means = learners - link.shift - link.scale * self.levels[:, None]
        means = means + torch.tensordot(points.new_tensor(self.shares.in_prior_mean), prior_means, 1)
        plain = points.new_tensor(self.shares.plain)
        through = self.shares.through_process
        mixture = through * means + torch.tensordot(plain, learners, 1)

        # To the process's doubt are added the jackknife's over the folds, and the members' disagreement.
        deviations = torch.tensordot(
            points.new_tensor(self.shares.of_learners), by_fold - learners[:, None], 1
        )
        jackknife = _outer(deviations).sum(0) * (1 - 1 / len(deviations))
        disagreement = through * _outer(means - mixture) + torch.tensordot(
            plain, _outer(learners - mixture), 1
        )
        return mixture, self.shares.error_ratio * covariances + jackknife + disagreement


@storable("ensemble predictor")
@dataclass(frozen=True, eq=False)
class EnsemblePredictor:
    indices: np.ndarray  # (d, k), for the d covariates that are not wide
    loadings: np.ndarray | None  # as in `Condensed`
    for_network: np.ndarray | None  # as there
    responses: tuple[ResponsePredictor, ...]
    initial_effects: Tensor | None

    @torch.no_grad()
    def predict(self, rows: NewRows) -> Posterior:
        points = rows.x[:, : len(self.indices)].double()
        sparse = np.empty((len(points), 0))
        if self.loadings is not None:
            assert rows.wide is not None and self.for_network is not None
            sparse = as_dense(rows.wide, self.for_network)
            points = torch.cat([points, points.new_tensor(rows.wide.matrix() @ self.loadings)], 1)
        dense = standardised(self.responses[0].process.basis, points)[:, : len(self.indices)]
        further = np.column_stack([dense @ self.indices, sparse])
        by_response = [response.predict(points, further) for response in self.responses]
        means, covariances = (torch.stack(parts, -1) for parts in zip(*by_response, strict=True))
        return Posterior(with_uptake(means, self.initial_effects), covariances, self.initial_effects)
