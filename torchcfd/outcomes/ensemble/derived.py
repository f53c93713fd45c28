"""The columns that are derived from the covariates before any outcome is modelled.

They are the condensed wide columns, and then a propensity score for each assignment. Every outcome model sees
them, since a function that predicts the treatment is the one whose omission would confound.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.ensemble.condensing import Condensed
from torchcfd.outcomes.learners.cross_fitting import Fits, Folds, Problem, cross_fit
from torchcfd.outcomes.model import NewRows
from torchcfd.outcomes.process.basis import Basis
from torchcfd.support.records import storable


def standardised(basis: Basis, points: Tensor) -> np.ndarray:
    return on_host((points - basis.centre) * basis.factor)


def _score(fits: Fits, means: np.ndarray) -> np.ndarray:
    """From means (m, 1) to log-odds, or to doses in standard deviations."""
    return fits.likelihood.predictor(fits.likelihood.standardised(means))


def _joined(points: Tensor, columns: list[np.ndarray]) -> Tensor:
    return torch.cat([points, *map(points.new_tensor, columns)], 1)


@storable("derivation")
class Derivation(NamedTuple):
    """How to derive the columns for new rows."""

    width: int  # of the covariates that are not wide
    loadings: np.ndarray | None = None  # as in `Condensed`
    basis: Basis | None = None  # of the columns that the propensity scores were learned from
    propensities: tuple[Fits, ...] = ()

    def points(self, rows: NewRows) -> Tensor:
        points = rows.x[:, : self.width].double()
        if self.loadings is not None:
            assert rows.wide is not None
            points = _joined(points, [rows.wide.matrix() @ self.loadings])
        if self.basis is None:
            return points
        columns = standardised(self.basis, points)
        means = [np.tensordot(fits.shares, fits.means(columns).mean(1), 1) for fits in self.propensities]
        return _joined(points, [_score(*pair) for pair in zip(self.propensities, means, strict=True)])


class Derived(NamedTuple):
    points: Tensor  # (P, d): the covariates and then the derived columns
    rough_points: Tensor  # the same, with the propensity scores that half the rows would give
    derivation: Derivation

    @property
    def propensities(self) -> slice:
        """Their places among the columns."""
        return slice(self.points.shape[1] - len(self.derivation.propensities), None)


def derive(
    points: Tensor, condensed: Condensed | None, assignments: list[Problem], folds: Folds | None
) -> Derived:
    """With no `folds`, no propensity score is learned."""
    derivation = Derivation(points.shape[1])
    inputs = points
    if condensed is not None:
        derivation = derivation._replace(loadings=condensed.loadings)
        inputs = _joined(points, [condensed.out_of_fold])
        points = _joined(points, [condensed.values])
    if folds is None or not assignments:
        return Derived(points, points, derivation)
    basis = Basis.of(inputs)
    columns = standardised(basis, inputs)
    learned = [cross_fit(problem, columns, columns, folds) for problem in assignments]
    return Derived(
        _joined(points, [_score(each.fits, each.blended) for each in learned]),
        _joined(points, [_score(each.fits, each.rough_means) for each in learned]),
        derivation._replace(basis=basis, propensities=tuple(each.fits for each in learned)),
    )
