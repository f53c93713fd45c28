"""What an interval of one level implies: a p-value, and the interval of another level."""

from typing import Any

import numpy as np

from torchcfd.support.distributions import critical_value, two_sided_tail


def _centre(estimate: Any, lower: Any, upper: Any) -> np.ndarray:
    """The paper's interval need not hold the estimate."""
    return np.where((lower < estimate) & (estimate < upper), estimate, (lower + upper) / 2)


@np.errstate(divide="ignore", invalid="ignore")
def p_value(estimate: Any, lower: Any, upper: Any, level: float, degrees_of_freedom: Any) -> np.ndarray:
    """For the hypothesis of zero. It is below 1 − level exactly when the interval leaves zero out.

    For Student's interval this is the t-test. Any other is taken as Student's on its side toward zero.
    """
    centre = _centre(estimate, lower, upper)
    reach = np.where(centre > 0, centre - lower, upper - centre)
    statistic = np.where(centre == 0, 0.0, critical_value(level, degrees_of_freedom) * centre / reach)
    return two_sided_tail(statistic, degrees_of_freedom)


def at_level(
    estimate: Any, lower: Any, upper: Any, level: float, new_level: Any, degrees_of_freedom: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Stretch each side of an interval by the ratio of the two levels' critical values."""
    centre = _centre(estimate, lower, upper)
    growth = critical_value(new_level, degrees_of_freedom) / critical_value(level, degrees_of_freedom) - 1
    return lower - growth * (centre - lower), upper + growth * (upper - centre)
