"""Intervals for all the figures (S, F, O), at a level that may differ between them."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.inference.accuracy import Accuracy
from torchcfd.support.distributions import critical_value, quantile


class Interval(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    std_error: np.ndarray  # the root mean squared error, where a bias was measured

    def widened(self, other: "Interval") -> "Interval":
        """The least interval that holds both."""
        lower = np.minimum(self.lower, other.lower)
        upper = np.maximum(self.upper, other.upper)
        return Interval(lower, upper, np.maximum(self.std_error, other.std_error))


def wald_interval(estimate: np.ndarray, accuracy: Accuracy, level: Any) -> Interval:
    freedom = accuracy.degrees_of_freedom
    if accuracy.bias is None:
        margin = critical_value(level, freedom) * accuracy.std_error
        return Interval(estimate - margin, estimate + margin, accuracy.std_error)
    total_error = np.hypot(accuracy.std_error, accuracy.bias)
    # At levels below about 92%, the first margin alone would fall short of a large bias.
    margin = np.maximum(
        critical_value(level, freedom) * total_error,
        np.abs(accuracy.bias) + quantile(level, freedom) * accuracy.std_error,
    )
    return Interval(estimate - margin, estimate + margin, total_error)


def allow_for_bias(interval: Interval, estimate: np.ndarray, accuracy: Accuracy, level: Any) -> Interval:
    """Stretch an interval until it holds the estimate, and the interval of the corrected estimate."""
    assert accuracy.bias is not None
    corrected = estimate - accuracy.bias
    margin = critical_value(level, accuracy.degrees_of_freedom) * accuracy.std_error
    lower = np.minimum(estimate, corrected - margin)
    upper = np.maximum(estimate, corrected + margin)
    wider = interval.widened(Interval(lower, upper, accuracy.std_error))
    return wider._replace(std_error=np.hypot(wider.std_error, accuracy.bias))
