"""Covariates before they are encoded, as the checks of overlap take them, and any clusters in them."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from torchcfd.checks.suspects import Show, plain
from torchcfd.support.warnings import warn

DETERMINED = "the covariates determine the treatment"  # a cause that several checks can find
_FEW_VALUES = 10
_LEAST_SWITCHES = 4  # of the treatment along a column. With fewer, it follows a threshold.


class Variable(NamedTuple):
    """A column over the sample's rows and then any of a target. NaN is missing."""

    name: str
    values: np.ndarray
    levels: Sequence[str] = ()  # if the values are codes of categories
    show: Show = plain


class HiddenClusters(NamedTuple):
    name: str  # of the covariate
    codes: np.ndarray  # (n,)


def is_constant_within(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """For each of the classes that the `codes` count from zero, whether its rows all have one value."""
    some = np.zeros(codes.max() + 1, values.dtype)
    some[codes] = values
    return np.bincount(codes, values != some[codes]) == 0


def hidden_clusters(variables: Iterable[Variable], treatment: np.ndarray) -> HiddenClusters | None:
    """Find a number, such as a school's budget, whose ties always share their treatment."""
    for variable in variables:
        if variable.levels:
            continue
        values = variable.values[: len(treatment)]
        _, first, codes, sizes = np.unique(values, return_index=True, return_inverse=True, return_counts=True)
        if len(sizes) <= _FEW_VALUES or np.median(sizes) < 2 or len(values) < 2 * len(sizes):
            continue
        switches = np.count_nonzero(np.diff(treatment[first[sizes > 1]]))
        if switches >= _LEAST_SWITCHES and is_constant_within(treatment, codes)[sizes > 0].all():
            return HiddenClusters(variable.name, codes)
    return None


def warn_of_hidden_clusters(variables: Iterable[Variable], treatment: np.ndarray) -> None:
    if (found := hidden_clusters(variables, treatment)) is not None:
        warn(
            f"Rows with the same value of {found.name} always have the same treatment, as if it had been "
            f"given to {found.codes.max() + 1:,} clusters. If so, this interval is too short: name them with "
            "cluster= in estimate. If that covariate decides the treatment, the estimate is an extrapolation."
        )
