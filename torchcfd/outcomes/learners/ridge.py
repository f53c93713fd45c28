"""Generalised linear models with ridge penalties, which empirical Bayes sets for each block of columns.

A block of a factor's indicators is thus a random effect, and its levels are shrunk toward their mean. Such
columns stay sparse: Newton's steps are solved by conjugate gradients.
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.outcomes.learners.task import Task, clipped

_MOST_STEPS = 25
_SETTLED = 0.01  # the change in the fit at which to stop, in units of its sampling error
_LONGEST_STEP = 4.0  # in the linear predictor of any row, where a link could overshoot
_FAINT = 1e-2  # the penalty on the intercept and the treatment
_FIRST_PENALTY = 10.0
_MOST_ITERATIONS = 50


class SparseColumns(NamedTuple):
    matrix: Any  # (n, L), in compressed rows
    block: np.ndarray  # (L,), counted from zero


class Coefficients(NamedTuple):
    """For an intercept, then the dense columns, and then the sparse ones."""

    values: np.ndarray
    penalties: np.ndarray
    std_errors: np.ndarray


class _Design:
    def __init__(self, task: Task, sparse: SparseColumns | None) -> None:
        self.dense = with_intercept(task.columns)
        self.width = self.dense.shape[1]
        self.sparse = None if sparse is None else sparse.matrix
        covariates = np.ones(self.width - 1 - task.treatments, int)
        of_sparse = [] if sparse is None else 2 + sparse.block
        self.block = np.r_[0, covariates, np.zeros(task.treatments), of_sparse].astype(int)

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        predictor = self.dense @ coefficients[: self.width]
        return predictor if self.sparse is None else predictor + self.sparse @ coefficients[self.width :]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        of_dense = values @ self.dense
        return of_dense if self.sparse is None else np.r_[of_dense, self.sparse.T @ values]


class _Hessian:
    """Xᵀ W X plus the penalties. Its dense block and the rest of its diagonal give a rough inverse."""

    def __init__(self, design: _Design, precisions: np.ndarray, penalties: np.ndarray) -> None:
        self.design = design
        self.precisions = precisions
        self.penalties = penalties
        scaled = design.dense * np.sqrt(precisions)[:, None]
        self.dense_inverse = np.linalg.inv(scaled.T @ scaled + np.diag(penalties[: design.width]))
        self.sparse_inverse = np.empty(0)
        if design.sparse is not None:
            self.sparse_inverse = 1 / (design.sparse.power(2).T @ precisions + penalties[design.width :])
        self.inverse_diagonal = np.r_[self.dense_inverse.diagonal(), self.sparse_inverse]

    def _times(self, values: np.ndarray) -> np.ndarray:
        image = self.design.transposed_times(self.precisions * self.design.times(values))
        return image + self.penalties * values

    def _roughly_solve(self, values: np.ndarray) -> np.ndarray:
        width = self.design.width
        return np.r_[self.dense_inverse @ values[:width], self.sparse_inverse * values[width:]]

    def solve(self, values: np.ndarray) -> np.ndarray:
        if self.design.sparse is None:
            return self._roughly_solve(values)
        from scipy.sparse.linalg import LinearOperator, cg

        shape = len(values), len(values)
        hessian, rough = (LinearOperator(shape, f, dtype=float) for f in (self._times, self._roughly_solve))
        enough = 1e-3 * np.linalg.norm(values) + 1e-300
        return cg(hessian, values, M=rough, atol=enough, maxiter=_MOST_ITERATIONS)[0]


def with_intercept(columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones(len(columns)), clipped(columns)])


def _working(task: Task, predictor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The residuals on the scale of the linear predictor, and their precisions."""
    mean = task.likelihood.mean(predictor)
    slope = task.likelihood.slope(mean)
    precisions = slope**2 / task.likelihood.variance(mean)
    return (task.y - mean) / slope, precisions if task.weights is None else precisions * task.weights


def regress(
    task: Task, sparse: SparseColumns | None = None, start: Coefficients | None = None
) -> Coefficients:
    """From the `start` of a fit to similar rows, its penalties are kept."""
    design = _Design(task, sparse)
    block = design.block
    if start is None:
        values = np.zeros(len(block))
        values[0] = task.likelihood.predictor(np.average(task.y, weights=task.weights))
        penalties = np.where(block > 0, _FIRST_PENALTY, _FAINT)
    else:
        values, penalties, _ = start
    predictor = design.times(values)
    for _ in range(_MOST_STEPS):
        residuals, precisions = _working(task, predictor)
        hessian = _Hessian(design, precisions, penalties)
        step = hessian.solve(design.transposed_times(precisions * residuals) - penalties * values)
        move = design.times(step)
        length = 1.0
        if task.likelihood.link != "identity":
            length = _LONGEST_STEP / max(np.abs(move).max(), _LONGEST_STEP)
        values = values + length * step
        predictor = predictor + length * move

        freedom = np.bincount(block, 1 - penalties * hessian.inverse_diagonal)
        dispersion = 1.0
        if task.likelihood.link != "logit":
            misfit = precisions @ np.square(residuals - move)
            dispersion = max(misfit / max(len(move) - freedom.sum(), 1), 1e-6)
        if start is None:  # MacKay's update
            best = dispersion * freedom / np.bincount(block, values**2).clip(min=1e-300)
            penalties = np.where(block > 0, best.clip(_FAINT, 100 * len(move))[block], _FAINT)
        if precisions @ np.square(move) < _SETTLED**2 * dispersion * freedom.sum():
            break
    return Coefficients(values, penalties, np.sqrt(dispersion * hessian.inverse_diagonal))


def left_out(task: Task, coefficients: Coefficients) -> np.ndarray:
    """Each row's linear predictor, by one of Newton's steps toward the fit without it."""
    design = _Design(task, None)
    predictor = design.times(coefficients.values)
    residuals, precisions = _working(task, predictor)
    inverse = _Hessian(design, precisions, coefficients.penalties).dense_inverse
    leverage = (precisions * np.einsum("nd,nd->n", design.dense @ inverse, design.dense)).clip(max=0.99)
    return predictor - residuals * leverage / (1 - leverage)
