"""Several outcome models, averaged with the shares that predict best out of fold (a super learner)."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.model import (
    NewRows,
    OutcomeFit,
    OutcomeModel,
    Posterior,
    Predictions,
    Predictor,
    Training,
)
from torchcfd.samples.masses import sampling_weights, treatment_masses
from torchcfd.support.records import storable


class Stack(OutcomeModel):
    def __init__(self, members: list[OutcomeModel]) -> None:
        self.members = members
        self.name = " + ".join(member.name for member in members)

    def fit(self, training: Training) -> OutcomeFit:
        sample = training.sample
        weights = sampling_weights(sample)
        fits = [member.fit(training).given(treatment_masses(sample, weights)) for member in self.members]
        residuals = torch.stack([fit.predictions.residuals(sample, training.responses) for fit in fits])
        by_response = on_host(residuals * weights.sqrt()[:, None]).T  # (K, n, members)
        shares = residuals.new_tensor(np.stack([least_squares_shares(errors) for errors in by_response], 1))
        rows = _averaged([fit.predictions.rows for fit in fits], shares)
        target = _averaged([fit.predictions.target for fit in fits], shares)
        predictors = tuple(fit.predictor for fit in fits if fit.predictor is not None)
        predictor = StackPredictor(predictors, shares) if len(predictors) == len(fits) else None
        return OutcomeFit(Predictions(rows, target), predictor)


def least_squares_shares(residuals: np.ndarray) -> np.ndarray:
    """The shares, which sum to one, whose mixture of the columns of `residuals` has the least norm.

    Minimising |R v|² + (Σv − 1)² over v ≥ 0 gives a multiple of those shares.
    """
    from scipy.optimize import nnls

    members = residuals.shape[1]
    triangle: Any = np.linalg.qr(residuals / (np.abs(residuals).max() or 1.0), mode="r")
    triangle = triangle / (np.linalg.norm(triangle) or 1.0)
    shares, _ = nnls(np.vstack([triangle, np.ones(members)]), np.append(np.zeros(len(triangle)), 1.0))
    return shares / shares.sum()


def _averaged(values: list[Tensor], shares: Tensor) -> Tensor:
    """Of one tensor (..., K) for each member, by shares (members, K)."""
    return torch.stack([part * share for part, share in zip(values, shares, strict=True)]).sum(0)


@storable("stack predictor")
@dataclass(frozen=True, eq=False)
class StackPredictor:
    members: tuple[Predictor, ...]
    shares: Tensor  # (members, K)

    def predict(self, rows: NewRows) -> Posterior:
        """The average of the members' variances is at least that of their average, however they covary."""
        posteriors = [member.predict(rows) for member in self.members]
        means = _averaged([posterior.means for posterior in posteriors], self.shares)
        return Posterior(means, _averaged([posterior.covariances for posterior in posteriors], self.shares))
