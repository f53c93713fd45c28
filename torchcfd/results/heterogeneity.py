"""The test that all levels have one effect."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.distributions import wald_tail
from torchcfd.support.records import storable


@storable("heterogeneity")
class Heterogeneity(NamedTuple):
    """Wald's test. The figures are numbers, or arrays over the contrasts or the doses, and the outcomes."""

    statistic: Any
    degrees_of_freedom: int
    p_value: Any


def compare_levels(
    estimates: np.ndarray, covariances: np.ndarray, degrees_of_freedom: np.ndarray, shape: tuple[int, ...]
) -> Heterogeneity | None:
    """For estimates (L, ...) with covariances (L, L, ...). The test's figures get the `shape`."""
    if len(estimates) < 2:
        return None
    steps = np.diff(np.eye(len(estimates)), axis=0)
    statistics = np.empty(degrees_of_freedom.shape)
    for place in np.ndindex(statistics.shape):
        gaps = steps @ estimates[(..., *place)]
        spread = steps @ covariances[(..., *place)] @ steps.T
        statistics[place] = gaps @ np.linalg.pinv(spread, hermitian=True) @ gaps
    tails = wald_tail(statistics, len(steps), degrees_of_freedom)
    statistic, tail = (values.reshape(shape) if shape else values.item() for values in (statistics, tails))
    return Heterogeneity(statistic, len(steps), tail)
