"""The mean square of the Riesz representer α, from a model of the propensity.

An estimate's own coefficients understate it, since they are shrunk just where overlap is poor. For the mean
of a group, E α² is one over the group's share of the rows, times the inflation E_T[dT/dP]. There T is the
target's distribution of the covariates, and P the group's. The ratio of the two is the odds in a
classification of their rows. For a dose, its fifths stand in for groups.
"""

from typing import NamedTuple

import numpy as np

from torchcfd.outcomes.classification import out_of_fold_log_odds
from torchcfd.samples.wide import WideColumns


class Population(NamedTuple):
    """P points, of which the n rows that have an outcome come first."""

    columns: np.ndarray  # (P, d), standardised
    wide: WideColumns | None
    unit: np.ndarray  # (P,): the cluster, or a number of the point's own
    target: np.ndarray  # (P,): masses
    shares: np.ndarray  # (n,): the rows' sampling weights, as masses


class _Classifier:
    """Keeps its answers, since two groups ask the same question from either side."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self.known: dict[bytes, np.ndarray] = {}

    def log_odds(self, points: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        order = np.argsort(points, kind="stable")
        is_flipped = bool(y[order[0]])
        question = points[order], y[order] != is_flipped, weights[order]
        key = b"".join(part.astype(np.float32).tobytes() for part in question)
        if key not in self.known:
            self.known[key] = self._fit(*question)
        return self.known[key][np.argsort(order)] * (-1 if is_flipped else 1)

    def _fit(self, points: np.ndarray, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        columns, wide, unit, _, _ = self.population
        return out_of_fold_log_odds(columns[points], wide and wide.take(points), unit[points], y, weights)


def _inflation(classifier: _Classifier, rows: np.ndarray) -> float:
    """E_T[dT/dP], for the distribution P of these rows.

    The target is κ P + (1 − κ) R, where the rows are in it with the share κ. Only dR/dP is unknown.
    """
    population = classifier.population
    masses = population.shares[rows] / population.shares[rows].sum()
    common = min(float((population.target[rows] / masses).min()), 1.0)
    rest = population.target.copy()
    rest[rows] -= common * masses
    others = np.flatnonzero(rest > 1e-9 * population.target)
    if not len(others):
        return 1.0

    y = np.arange(len(rows) + len(others)) >= len(rows)
    prior_odds = len(others) / len(rows)
    weights = np.r_[len(rows) * masses, len(others) * rest[others] / rest[others].sum()]
    odds = np.exp(classifier.log_odds(np.r_[rows, others], y, weights))
    # Every point stands for R by its chance of being from there. No weights can do more than rest on one row.
    ratios = np.minimum(odds / prior_odds, len(rows) / (1 - common))
    of_rest = max(float(np.average(ratios, weights=weights * odds / (1 + odds))), 1.0)
    return common + (1 - common) * (common + (1 - common) * of_rest)


def inflations(population: Population, cell: np.ndarray) -> np.ndarray:
    """For each of the n rows, that of its cell."""
    classifier = _Classifier(population)
    cells, place = np.unique(cell, return_inverse=True)
    return np.array([_inflation(classifier, np.flatnonzero(cell == code)) for code in cells])[place]
