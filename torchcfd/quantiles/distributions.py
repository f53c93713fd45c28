"""Distribution functions, as augmented means of the indicators 1[y ≤ u].

An indicator's regression is linear in a few functions of what the outcome models predict. So the estimate is
linear in the indicators, with coefficients that do not depend on u, and it is exact at every value of y.
"""

from typing import NamedTuple

import numpy as np

from torchcfd.checks.arrays import on_host
from torchcfd.checks.weights import effective_size
from torchcfd.inference.pipeline import Analysis
from torchcfd.quantiles.request import WAVES
from torchcfd.samples.masses import sampling_weights

_KNOTS = np.array([-0.6, -0.3, 0.0, 0.3, 0.6])  # the waves lie between −1 and 1
_RIDGE = 0.5  # in rows. It keeps a prediction that hardly varies from being scaled up.
_ROUNDING = 1e-10


def _basis(predictions: np.ndarray) -> np.ndarray:
    """From (P, k) to an intercept, broken lines and products."""
    hinges = (predictions[..., None] - _KNOTS).clip(min=0).reshape(len(predictions), -1)
    first, second = np.triu_indices(predictions.shape[1], 1)
    products = predictions[:, first] * predictions[:, second]
    return np.column_stack([np.ones(len(predictions)), predictions, hinges, products])


class _GroupRegression:
    """Of any response, in one group's rows."""

    def __init__(self, basis: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> None:
        self.basis = basis  # (P, m), under this group's treatment
        self.rows = rows
        weighted = basis[rows].T * weights[rows] / weights[rows].mean()
        penalty = np.diag(np.r_[0, np.full(basis.shape[1] - 1, _RIDGE)])
        self.smoother = np.linalg.solve(weighted @ basis[rows] + penalty, weighted)  # (m, rows)
        self.leverage = np.einsum("nm,mn->n", basis[rows], self.smoother).clip(max=0.9)


class Averager:
    """Augmented means of any function of one outcome and the treatment."""

    def __init__(self, analysis: Analysis, outcome: int, has_covariates: bool) -> None:
        sample = analysis.plan.sample
        assert analysis.fit is not None and analysis.fit.correction is not None
        outcomes = len(sample.outcome_names) // WAVES
        waves = [outcome + wave * outcomes for wave in range(WAVES)]
        used = (waves + [-1] * (sample.uptake is not None)) * has_covariates
        predictions = on_host(analysis.fit.predictions.of_points(sample))[..., used]
        weights = on_host(sampling_weights(sample))
        group = on_host(sample.group)
        self.regressions = [
            _GroupRegression(
                _basis(predictions[:, code]), np.flatnonzero((group == code) & (weights > 0)), weights
            )
            for code in range(sample.groups)
        ]
        self.targets = on_host(sample.population_masses)  # (P, S)
        self.is_fixed = sample.target_is_fixed
        of_models = on_host(analysis.fit.correction.coefficients)[..., waves].mean(2)
        self.coefficients = self._calibrated(of_models.reshape(len(group), -1, sample.groups))

    def _calibrated(self, coefficients: np.ndarray) -> np.ndarray:
        """The models' coefficients (n, S, G), with the regressions' own added."""
        calibrated = coefficients.copy()
        for code, regression in enumerate(self.regressions):
            gaps = -np.tensordot(coefficients[regression.rows], regression.basis[regression.rows], (0, 0))
            gaps[:, code] += self.targets.T @ regression.basis
            calibrated[regression.rows] += np.moveaxis(gaps @ regression.smoother, 2, 0)
        return calibrated

    def influence(self, responses: np.ndarray, population: int, contrast: np.ndarray) -> np.ndarray:
        """On a `contrast` (G,) of the groups' means of the responses (n, Q): (P, Q)."""
        coefficients = self.coefficients[:, population] @ contrast
        masses = self.targets[:, population]
        influence = np.zeros((len(masses), responses.shape[1]))
        for factor, regression in zip(contrast, self.regressions, strict=True):
            rows = regression.rows
            fitted = regression.basis @ (regression.smoother @ responses[rows])
            influence[rows] += (coefficients[rows] / (1 - regression.leverage))[:, None] * (
                responses[rows] - fitted[rows]
            )
            if not self.is_fixed:
                influence += factor * masses[:, None] * (fitted - masses @ fitted)
        return influence


class Arm(NamedTuple):
    """Whose distribution is meant: a group's, or the compliers' with or without the treatment."""

    contrast: np.ndarray  # (G,)
    counts: np.ndarray  # (n,): marks the rows whose outcomes count in the contrast
    members: np.ndarray  # (n,): marks the rows that have had this treatment


class Distribution:
    """Of one arm's outcome in one population."""

    def __init__(self, averager: Averager, y: np.ndarray, arm: Arm, population: int) -> None:
        self.averager = averager
        self.y = y
        self.arm = arm
        self.population = population
        masses = averager.coefficients[:, population] @ arm.contrast * arm.counts
        self.total = masses.sum()
        self.effective_size = float(effective_size(masses))
        self.support, self.ties = np.unique(y[arm.members], return_counts=True)
        steps = np.bincount(
            np.searchsorted(self.support, y).clip(max=len(self.support) - 1), masses, len(self.support)
        )
        self.heights = steps.cumsum() / self.total
        # Some masses are negative. Sorting makes the function monotone (Chernozhukov and others 2010).
        self.rearranged = np.sort(self.heights)

    def _places(self, shares: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.rearranged, shares - _ROUNDING).clip(max=len(self.support) - 1)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        return self.support[self._places(shares)]

    def influence(self, shares: np.ndarray) -> np.ndarray:
        """On the function's height at each quantile, (P, Q). Of a tie there, only the needed part counts."""
        places = self._places(shares)
        through = self.rearranged[places]
        below = np.r_[0, self.rearranged][places]
        part = ((shares - below) / (through - below).clip(min=_ROUNDING)).clip(0, 1)
        y = self.y[:, None]
        indicators = (y < self.support[places]) + part * (y == self.support[places])
        responses = self.arm.counts[:, None] * (indicators - shares) / self.total
        return self.averager.influence(responses, self.population, self.arm.contrast)

    def largest_ties(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """The largest share of the rows that are tied at one value, between the quantiles at these shares."""
        tied = np.where(self.ties > 1, self.ties, 0) / self.ties.sum()
        return np.array(
            [
                tied[first : last + 1].max()
                for first, last in zip(self._places(low), self._places(high), strict=True)
            ]
        )
