"""The test that all levels have one effect."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.inference.distributions import wald_tail


class Heterogeneity(NamedTuple):
    """Wald's test. The figures are numbers, or arrays over the contrasts and the outcomes."""

    statistic: Any
    degrees_of_freedom: int
    p_value: Any


def compare_levels(
    estimates: np.ndarray, covariances: np.ndarray, freedom: np.ndarray
) -> Heterogeneity | None:
    """For estimates (L, ...) with covariances (L, L, ...), whose own degrees of `freedom` are (...)."""
    if len(estimates) < 2:
        return None
    steps = np.diff(np.eye(len(estimates)), axis=0)
    statistics, tails = np.empty((2, *freedom.shape))
    for at in np.ndindex(freedom.shape):
        gaps = steps @ estimates[(..., *at)]
        spread = steps @ covariances[(..., *at)] @ steps.T
        statistics[at] = gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps
        tails[at] = wald_tail(float(statistics[at]), len(steps), float(freedom[at]))
    statistic, tail = (each.item() if each.size == 1 else each.squeeze() for each in (statistics, tails))
    return Heterogeneity(statistic, len(steps), tail)
