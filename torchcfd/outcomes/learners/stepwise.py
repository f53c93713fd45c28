"""Log-odds that stay right in the tails: a logistic regression, with the further terms that it clearly needs.

Trees and kernels flatten where rows are few, and the mean of the odds is decided just there. So the linear
model is kept unless a score test rejects it, and a flexible learner comes in only as one more term.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from torchcfd.outcomes.learners.cross_fitting import Folds
from torchcfd.outcomes.learners.ridge import Coefficients, SparseColumns, regress, with_intercept
from torchcfd.outcomes.learners.task import Task

_BENT_COLUMNS = 10
_MOST_TERMS = 12
_KNOTS = (0.1, 0.25, 0.5, 0.75, 0.9)  # quantiles
_CHANCE = 0.02  # that a term which is not needed is added at a step
_TESTED_ROWS = 20_000


def _bends(values: np.ndarray) -> Iterator[np.ndarray]:
    """Hinges and steps."""
    knots = np.unique(np.quantile(values, _KNOTS))
    for knot in knots[(knots > values.min()) & (knots < values.max())]:
        yield np.maximum(values - knot, 0)
        yield (values > knot).astype(float)


def _terms_of_columns(task: Task) -> Iterator[np.ndarray]:
    """Of those that differ most between the classes, in their mean or in their spread."""
    centred = task.y - task.y.mean()
    strengths = sum(np.square(centred @ part) for part in (task.columns, np.abs(task.columns)))
    strongest = task.columns[:, np.argsort(-np.asarray(strengths))[:_BENT_COLUMNS]].T
    for column in strongest:
        yield from _bends(column)
    for one, other in itertools.combinations_with_replacement(strongest, 2):
        yield one * other
        yield np.tanh(one * other)
        yield (one > np.median(one)) * (other > np.median(other)).astype(float)


def _predictor(task: Task, sparse: SparseColumns | None, fit: Coefficients) -> np.ndarray:
    width = 1 + task.columns.shape[1]
    of_dense = with_intercept(task.columns) @ fit.values[:width]
    return of_dense if sparse is None else of_dense + sparse.matrix @ fit.values[width:]


def _score_statistics(task: Task, predictor: np.ndarray, terms: np.ndarray, unit: np.ndarray) -> np.ndarray:
    """Squared, for adding each of the terms (n, k). Rows of one `unit` need not be independent."""
    from scipy.sparse import csr_matrix

    mean = task.likelihood.mean(predictor)
    weights = np.ones(len(mean)) if task.weights is None else task.weights
    root = np.sqrt(weights * mean * (1 - mean))[:, None]
    present = with_intercept(task.columns)
    new = terms - present @ np.linalg.lstsq(root * present, root * terms, rcond=1e-8)[0]
    by_unit = csr_matrix((weights * (task.y - mean), (unit, np.arange(len(unit))))) @ new
    # The larger of the sandwich and the model's variance, since either fails on a term for a few rows.
    variances = np.maximum(np.square(by_unit).sum(0), weights @ np.square(root * new))
    return by_unit.sum(0) ** 2 / (variances + 1e-6)


def _with_needed_terms(
    task: Task, sparse: SparseColumns | None, further: np.ndarray, unit: np.ndarray
) -> Task:
    from scipy.special import ndtri

    fixed = [*further.T, *_terms_of_columns(task)]
    tested = slice(None, None, -(-len(task.y) // _TESTED_ROWS))
    for _ in range(_MOST_TERMS):
        predictor = _predictor(task, sparse, regress(task, sparse))
        terms = [*fixed, *_bends(predictor), np.tanh(predictor - np.median(predictor))]
        some = np.column_stack([term[tested] for term in terms])
        statistics = _score_statistics(task.take(tested), predictor[tested], some, unit[tested])
        # The last term lets the propensity level off short of zero and one, as many do, so it has a test
        # of its own.
        statistics /= ndtri(_CHANCE / 2 / np.r_[np.full(len(terms) - 1, len(terms)), 1]) ** 2
        if statistics.max() < 1:
            break
        term = terms[statistics.argmax()]
        task = task._replace(columns=np.column_stack([task.columns, (term - term.mean()) / term.std()]))
    return task


def log_odds(
    task: Task, sparse: SparseColumns | None, further: np.ndarray, folds: Folds, unit: np.ndarray
) -> np.ndarray:
    """Out of fold and calibrated, for a task with two classes. `further` (n, k) are terms to try."""
    task = _with_needed_terms(task, sparse, further, unit)
    whole = regress(task, sparse)

    def of_rows(rows: np.ndarray) -> tuple[Task, SparseColumns | None]:
        return task.take(rows), sparse and sparse._replace(matrix=sparse.matrix[rows])

    scores = np.empty(len(task.y))
    for is_held_out in folds.held_out():
        fit = regress(*of_rows(np.flatnonzero(~is_held_out)), whole)
        scores[is_held_out] = _predictor(*of_rows(np.flatnonzero(is_held_out)), fit)

    spread = max(float(scores.std()), 1e-9)
    calibration = task._replace(columns=(scores - scores.mean())[:, None] / spread, treatments=1)
    fit = regress(calibration)
    if fit.values[1] <= 0:
        return np.full(len(scores), task.likelihood.predictor(np.average(task.y, weights=task.weights)))
    return _predictor(calibration, None, fit)
