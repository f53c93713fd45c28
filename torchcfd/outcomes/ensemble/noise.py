"""Noise that varies with the covariates: a log-linear model of the residuals' sizes."""

import numpy as np

from torchcfd.outcomes.learners.likelihood import Likelihood
from torchcfd.outcomes.learners.ridge import left_out, regress
from torchcfd.outcomes.learners.task import Task, is_clearly_positive

_SIGNIFICANT = 2.5  # in standard errors
_MOST_RATIO = 10.0  # between a row's variance and the typical one, either way
_LEAST_ROWS = 100


def noise_factors(residuals: np.ndarray, group: np.ndarray, columns: np.ndarray) -> np.ndarray | None:
    """Each row's variance over the mean in its group, or None unless the rows clearly differ in that.

    The `residuals` (n,) are out of fold. No row's factor depends on its own residual: with skewed noise, that
    would discount the large outcomes, and bias the estimate. For that reason the fitted values, which depend
    on it even with the row left out, are not among the `columns`.
    """
    sizes = np.abs(residuals)
    typical = np.bincount(group, sizes) / np.bincount(group)
    if len(sizes) < _LEAST_ROWS or not typical.min() > 0:
        return None
    sizes = np.minimum(sizes / typical[group], _MOST_RATIO)
    likelihood = Likelihood.tweedie(sizes, 2.0)
    task = Task(columns, likelihood.standardised(sizes), None, likelihood)
    expected = likelihood.mean(left_out(task, regress(task)))

    gains = task.y - (task.y / expected + np.log(expected))  # in the quasi-likelihood, over a constant
    if not is_clearly_positive(gains, _SIGNIFICANT):
        return None
    factors = np.square(expected).clip(1 / _MOST_RATIO, _MOST_RATIO)
    return factors / (np.bincount(group, factors) / np.bincount(group))[group]
