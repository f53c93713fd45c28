"""Boosted trees that look for a pattern in what another outcome model has left.

They are scikit-learn's, because LightGBM's OpenMP runtime crashes beside torch's on macOS. scikit-learn is
imported on first use, since that is slow.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.outcomes.folds import deal_folds
from torchcfd.samples.sample import Sample

_FOLDS = 3
_MOST_ROWS = 25_000  # that one fit learns from
_MOST_ENTRIES = 5_000_000  # of those rows' covariates
_LEAST_ROWS = 200
_LEAST_SAMPLE = 2000  # with fewer rows, trees rarely find what the process has missed
_SIGNIFICANT = (1.0, 2.0, 3.0)  # in standard errors, after each fold. Most tables need only the first.


def can_find_pattern(sample: Sample) -> bool:
    return sum(sample.cell_sizes) >= _LEAST_SAMPLE and bool(sample.covariates.sources)


def missed_pattern(sample: Sample, predictions: Tensor, residuals: Tensor) -> Tensor:
    """What trees add, out of fold, to another model's predictions (P, K) that left these residuals (n, K).

    The trees learn the whole response, since the residuals alone lack the main effects that lead a tree to
    an interaction. A column of the result (P, K) is zero unless they improve on the model beyond chance.
    """
    folds = _Folds.of(sample)
    if min(map(len, folds.training)) < _LEAST_ROWS:  # as when one cluster holds nearly every row
        return torch.zeros_like(predictions)
    points = on_host(sample.regressors)
    pairs = zip(on_host(predictions).T, on_host(residuals).T, strict=True)
    return predictions.new_tensor(np.stack([_missed_in(points, folds, *pair) for pair in pairs], 1))


class _Folds(NamedTuple):
    of_points: np.ndarray  # (P,). The rows of a target train no fit, so any fold will do for them.
    held_out: list[np.ndarray]  # each fold's rows that have an outcome
    training: list[np.ndarray]  # the rows that each fold's fit learns from

    @classmethod
    def of(cls, sample: Sample) -> "_Folds":
        random = np.random.default_rng(0)
        fold = deal_folds(sample, _FOLDS, random)
        rows = np.flatnonzero(on_host(sample.cells >= 0))
        points, width = sample.regressors.shape
        most = min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_ENTRIES // width))
        return cls(
            np.append(fold, np.arange(points - len(fold)) % _FOLDS),
            [rows[fold[rows] == k] for k in range(_FOLDS)],
            [random.permutation(rows[fold[rows] != k])[:most] for k in range(_FOLDS)],
        )


def _missed_in(
    points: np.ndarray, folds: _Folds, predictions: np.ndarray, residuals: np.ndarray
) -> np.ndarray:
    """Of one response."""
    from threadpoolctl import threadpool_limits

    nothing = np.zeros(len(points))
    size = np.abs(residuals).max()
    if not size > 0:
        return nothing
    predictions = (predictions - predictions.mean()) / size
    residuals = residuals / size
    responses = predictions[: len(residuals)] + residuals

    trees = _trees()
    changes = -predictions
    with threadpool_limits(
        1, "openmp"
    ):  # such small trees gain nothing from threads, and stall on busy cores
        for k, rows in enumerate(folds.training):
            is_held_out = folds.of_points == k
            changes[is_held_out] += trees.fit(points[rows], responses[rows]).predict(points[is_held_out])
            tried = np.concatenate(folds.held_out[: k + 1])
            slope, significance = _regression(residuals[tried], changes[tried])
            if not significance > _SIGNIFICANT[k]:
                return nothing
    return size * slope * changes


def _trees() -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    return HistGradientBoostingRegressor(
        learning_rate=0.2,
        max_iter=60,
        max_leaf_nodes=24,
        max_bins=31,
        early_stopping=True,
        validation_fraction=0.15,
        n_iter_no_change=4,
        tol=0,
        random_state=0,
    )


def _regression(values: np.ndarray, predictor: np.ndarray) -> tuple[float, float]:
    """Return the slope, and its score statistic, which allows for unequal noise."""
    predictor = predictor - predictor.mean()
    products = (values - values.mean()) * predictor
    if not products.any():
        return 0.0, 0.0
    return products.sum() / np.square(predictor).sum(), products.sum() / np.linalg.norm(products)
