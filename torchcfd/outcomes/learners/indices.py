"""Projection pursuit: linear combinations of columns along which some residuals still have a pattern.

A threshold on a score or on a ratio cuts across the columns, so no tree or rule can express it, and a smooth
model rounds it off. The learners get these indices as further columns. They are found on all folds at once,
since they have only a few parameters.

The search starts from a fan of directions in each pair of columns, and from the response's own slope.
"""

import itertools

import numpy as np

from torchcfd.outcomes.learners.rule_search import SEARCHED_ROWS, find_rules, most_relevant
from torchcfd.outcomes.learners.task import Task

_MOST_INDICES = 4
_MOST_COLUMNS = 10
_MANY_VALUES = 10
_STARTS = 8
_ANGLES = [angle for angle in np.arange(1, 12) * np.pi / 12 if not np.isclose(angle, np.pi / 2)]
_STEPS = (0.16, 0.08, 0.04, 0.02, 0.01)
_BINS = 40
_REACH = 2.5  # of the bins, in standard deviations
_PROMISING = 4.0  # in standard deviations of the χ² of the bins' means
_SIGNIFICANT = 8.0  # the same, once the direction has been fitted to them
_PRICE = 8.0  # in units of χ², for one more column in an index


def _bins(index: np.ndarray, spread: float) -> np.ndarray:
    return (index * (_BINS / (2 * _REACH * spread)) + _BINS / 2).clip(0, _BINS - 1).astype(np.intp)


class _Pursuit:
    def __init__(self, columns: np.ndarray, residuals: np.ndarray) -> None:
        self.columns = np.ascontiguousarray((columns - columns.mean(0)).T, dtype=np.float32)
        self.covariance = np.cov(self.columns) + 1e-9 * np.eye(len(self.columns))
        self.residuals = residuals / residuals.std()

    def _binned(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's bin along the direction, and each bin's sum of residuals and count of rows."""
        index = sum(np.float32(direction[j]) * self.columns[j] for j in np.flatnonzero(direction))
        bins = _bins(np.asarray(index), float(np.sqrt(direction @ self.covariance @ direction)))
        return bins, np.bincount(bins, self.residuals, _BINS), np.bincount(bins, minlength=_BINS).clip(min=1)

    def chi_square(self, direction: np.ndarray) -> float:
        _, sums, counts = self._binned(direction)
        return float((sums**2 / counts).sum())

    def is_beyond(self, direction: np.ndarray, deviations: float) -> bool:
        return self.chi_square(direction) > _BINS + deviations * np.sqrt(2 * _BINS)

    def take_out(self, direction: np.ndarray) -> None:
        bins, sums, counts = self._binned(direction)
        self.residuals = self.residuals - (sums / counts)[bins]

    def refined(self, direction: np.ndarray) -> np.ndarray:
        """By ever smaller steps in one column at a time."""

        def worth(candidate: np.ndarray) -> float:
            return (
                self.chi_square(candidate) - _PRICE * np.count_nonzero(candidate) if candidate.any() else 0.0
            )

        best = worth(direction)
        axes = np.eye(len(direction))
        for step, axis, sign in itertools.product(_STEPS, axes, (1, -1)):
            while (found := worth(candidate := direction + sign * step * axis)) > best + 0.1:
                best = found
                direction = candidate / np.linalg.norm(candidate)
        return direction


def _pursued(columns: np.ndarray, y: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """The directions (d, k) among a few standardised `columns`. The `residuals` are those of a model of y."""
    width = columns.shape[1]
    if not residuals.std() > 1e-9:
        return np.empty((width, 0))
    pursuit = _Pursuit(columns, residuals)
    axes = np.eye(width)
    for axis in axes:  # a curve in one column would show along every direction near it
        pursuit.take_out(axis)

    slope = np.linalg.solve(pursuit.covariance, pursuit.columns @ y)
    starts = [slope / np.linalg.norm(slope)] if slope.any() else []
    for first, second in itertools.combinations(axes, 2):
        fan = [np.cos(angle) * first + np.sin(angle) * second for angle in _ANGLES]
        starts.append(max(fan, key=pursuit.chi_square))

    found: list[np.ndarray] = []
    for start in sorted(starts, key=pursuit.chi_square, reverse=True)[:_STARTS]:
        if len(found) < _MOST_INDICES and pursuit.is_beyond(start, _PROMISING):
            direction = pursuit.refined(start)
            if pursuit.is_beyond(direction, _SIGNIFICANT):
                pursuit.take_out(direction)
                found.append(direction)
    return np.reshape(found, (-1, width)).T


def find_indices(task: Task) -> np.ndarray:
    """The directions (d, k) among the covariates, along which rules on single columns leave a pattern."""
    task = task.take(np.random.default_rng(0).permutation(len(task.y))[:SEARCHED_ROWS])
    covariates = task.columns[:, : task.columns.shape[1] - task.treatments]
    steps = np.diff(np.sort(covariates[:200], 0), axis=0) > 0
    places = np.flatnonzero(steps.sum(0) >= _MANY_VALUES)
    places = places[most_relevant(covariates[:, places], task.y, _MOST_COLUMNS)]
    if len(places) < 2:
        return np.empty((covariates.shape[1], 0))
    found = _pursued(covariates[:, places], task.y, find_rules(task.columns, task.y)[1])
    indices = np.zeros((covariates.shape[1], found.shape[1]))
    indices[places] = found
    return indices
