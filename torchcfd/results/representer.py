"""The mean square of the Riesz representer α, from a model of the propensity.

An estimate's own coefficients understate it, since they are shrunk just where overlap is poor. For the mean
of a group, E α² is one over the group's share of the rows, times the inflation E_T[dT/dP]. There T is the
target's distribution of the covariates, and P the group's. The ratio of the two is the odds in a
classification of their rows. For a dose, its fifths stand in for groups.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.ensemble.problems import LEAST_ROWS
from torchcfd.outcomes.folds import deal_units
from torchcfd.outcomes.learners.cross_fitting import Folds, Problem, cross_fit, piece_count
from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import SparseColumns
from torchcfd.outcomes.learners.stepwise import log_odds
from torchcfd.samples.wide import WideColumns

_LEAST_UNITS = 5  # on either side of a classification
_LEAST_FOR_LEARNERS = 100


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
        columns = columns[points]
        unit = np.unique(unit[points], return_inverse=True)[1]
        fewest = min(len(np.unique(unit[side])) for side in (y, ~y))
        if fewest < _LEAST_UNITS:
            return np.full(len(y), np.log(weights[y].sum() / weights[~y].sum()))
        pieces = piece_count(len(y))
        piece = deal_units(unit, y.astype(int), np.ones(len(y), bool), pieces, np.random.default_rng(0))
        folds = Folds(piece, pieces // 2, 0, torch.device("cpu"))
        likelihood = Likelihood.bernoulli(y.astype(float))
        problem = Problem(np.arange(len(y)), y.astype(float), weights, likelihood)
        learned = columns[:, :0]
        if len(y) >= LEAST_ROWS and fewest >= _LEAST_FOR_LEARNERS:
            learned = likelihood.predictor(cross_fit(problem, columns, folds, with_halves=False).blended)
        sparse = wide and SparseColumns(wide.matrix()[points], wide.block)
        return log_odds(problem.task(columns), sparse, learned, folds, unit)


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
