"""A propensity that must be right in its tails, and not only a direction to balance."""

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


def out_of_fold_log_odds(
    columns: np.ndarray, wide: WideColumns | None, unit: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Of booleans y (n,), from standardised columns and weights of mean one. A `unit` stays in one fold."""
    unit = np.unique(unit, return_inverse=True)[1]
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
    sparse = wide and SparseColumns(wide.matrix(), wide.block)
    return log_odds(problem.task(columns), sparse, learned, folds, unit)
