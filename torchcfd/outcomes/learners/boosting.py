"""Gradient-boosted trees, as a learner.

They are scikit-learn's, because LightGBM's OpenMP runtime crashes beside torch's on macOS. scikit-learn is
imported on first use, since that is slow. A fit is copied into plain arrays, so that a stored result does not
depend on the version of scikit-learn.
"""

from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.learners.task import Fit, Task
from torchcfd.support.records import storable

NAME = "boosted trees"
TAKES_MANY_COLUMNS = False
_DEPTH = 6
_STOPPING_SHARE = 0.12  # of the rows, which decide when to stop
_CHUNK_ENTRIES = 2**16
_CHECKED_ROWS = 16


@storable("trees")
class Trees(NamedTuple):
    """The nodes of all the trees, one after another. Both children of a leaf are the leaf itself."""

    intercept: float
    roots: np.ndarray  # (trees,)
    column: np.ndarray  # (nodes,)
    threshold: np.ndarray  # (nodes,)
    children: np.ndarray  # (nodes, 2): for a value up to the threshold, and for one above it
    value: np.ndarray  # (nodes,)

    def predict(self, columns: np.ndarray) -> np.ndarray:
        height = max(1, _CHUNK_ENTRIES // len(self.roots))
        chunks = (columns[first : first + height] for first in range(0, len(columns), height))
        return self.intercept + np.concatenate([self._sum_of_leaves(chunk) for chunk in chunks])

    def _sum_of_leaves(self, columns: np.ndarray) -> np.ndarray:
        starts = columns.shape[1] * np.arange(len(columns))[:, None]
        node = self.roots
        for _ in range(_DEPTH):
            is_above = columns.take(starts + self.column.take(node)) > self.threshold.take(node)
            node = self.children.take(2 * node + is_above)
        return self.value.take(node).sum(1)


def suits(task: Task) -> bool:
    return True


def fit(task: Task, subsets: list[np.ndarray], seed: int, device: torch.device) -> list[Fit]:
    from threadpoolctl import threadpool_limits

    models = [_model(task, seed) for _ in subsets]  # this loads the OpenMP runtime that is limited below
    # Such small trees gain little from threads, and stall on busy cores.
    with threadpool_limits(1, "openmp"):
        return [_fit_one(model, task.take(rows)) for model, rows in zip(models, subsets, strict=True)]


def _model(task: Task, seed: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingClassifier, HistGradientBoostingRegressor

    likelihood = task.likelihood
    typical_curvature = float(likelihood.slope(task.y.mean()))
    settings = {
        "learning_rate": 0.2,
        "max_iter": 300,
        "max_leaf_nodes": 12,
        "max_depth": _DEPTH,
        "l2_regularization": 50 * max(typical_curvature, 0.1),
        "early_stopping": True,
        "validation_fraction": _STOPPING_SHARE,
        "n_iter_no_change": 8,
        "tol": 0,
        "random_state": seed,
    }
    if likelihood.link == "logit":
        return HistGradientBoostingClassifier(**settings)
    return HistGradientBoostingRegressor(
        "poisson" if likelihood.link == "log" else "squared_error", **settings
    )


def _fit_one(model: Any, task: Task) -> Trees:
    from sklearn.base import is_classifier

    if np.count_nonzero(task.y != np.median(task.y)) < 2 / _STOPPING_SHARE:  # too few events to hold any out
        intercept = float(task.likelihood.predictor(task.y.mean()))
        first = np.zeros(1, int)
        return Trees(intercept, first, first, np.zeros(1), np.zeros((1, 2), int), np.zeros(1))
    model.fit(task.columns, task.y, sample_weight=task.weights)
    some = task.columns[:_CHECKED_ROWS]
    if is_classifier(model):
        expected = model.decision_function(some)
    else:
        expected = np.log(model.predict(some)) if task.likelihood.link == "log" else model.predict(some)
    return _copied(model, some, expected)


def _copied(model: Any, rows: np.ndarray, expected: np.ndarray) -> Trees:
    """scikit-learn has no public view of these trees, so the copy is checked on some rows."""
    problem = RuntimeError(
        "This version of scikit-learn keeps its boosted trees in a form that torchcfd cannot read. Upgrade "
        "torchcfd, or pass outcome_model='process'."
    )
    try:
        trees = _from_nodes([predictors[0].nodes for predictors in model._predictors])
    except (AttributeError, LookupError, ValueError) as error:
        raise problem from error
    intercepts = expected - trees.predict(rows)
    if not np.ptp(intercepts) < 1e-6:
        raise problem
    return trees._replace(intercept=float(intercepts[0]))


def _from_nodes(trees: list[np.ndarray]) -> Trees:
    sizes = [len(tree) for tree in trees]
    roots = np.cumsum([0, *sizes[:-1]])
    nodes = np.concatenate(trees)
    children = np.stack([nodes["left"], nodes["right"]], 1).astype(int) + np.repeat(roots, sizes)[:, None]
    children = np.where(nodes["is_leaf"][:, None], np.arange(len(nodes))[:, None], children)
    column = nodes["feature_idx"].astype(int)
    return Trees(0.0, roots, column, nodes["num_threshold"].copy(), children, nodes["value"].copy())
