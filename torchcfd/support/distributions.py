"""The quantiles and tails that intervals and tests need. SciPy is imported on first use, since it is slow."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

_NORMAL_FROM = 1e7  # degrees of freedom, beyond which Student's quantiles differ by less than 1e-6
_DRAWS = 20_000  # which leave an error of about 0.5% in a band's width


def quantile(share: Any, degrees_of_freedom: Any = np.inf) -> Any:
    """Student's quantile, which is the normal one at infinite degrees of freedom."""
    from scipy import special

    students = special.stdtrit(np.minimum(degrees_of_freedom, _NORMAL_FROM), share)
    return np.where(np.isinf(degrees_of_freedom), special.ndtri(share), students)


def critical_value(level: Any, degrees_of_freedom: Any = np.inf) -> Any:
    """How many standard errors a two-sided interval of this level reaches on each side."""
    return quantile((1 + level) / 2, degrees_of_freedom)


def level_of(critical: Any, degrees_of_freedom: Any = np.inf) -> Any:
    """The inverse of `critical_value` in the level."""
    return 1 - two_sided_tail(critical, degrees_of_freedom)


def degrees_of_freedom_for(critical: Any, level: float) -> Any:
    """The inverse of `critical_value` in its other argument. It is infinite at or below the normal value."""
    from scipy import special

    return np.where(
        critical > critical_value(level, _NORMAL_FROM), special.stdtridf((1 + level) / 2, critical), np.inf
    )


def two_sided_tail(statistic: Any, degrees_of_freedom: Any = np.inf) -> Any:
    from scipy import special

    students = special.stdtr(np.minimum(degrees_of_freedom, _NORMAL_FROM), -np.abs(statistic))
    return 2 * np.where(np.isinf(degrees_of_freedom), special.ndtr(-np.abs(statistic)), students)


def wald_tail(statistic: Any, terms: int, degrees_of_freedom: Any) -> Any:
    """The p-value of Wald's statistic by the F distribution, or by χ² at infinite degrees of freedom."""
    from scipy import special

    statistic = np.maximum(statistic, 0)
    fishers = special.fdtrc(terms, np.minimum(degrees_of_freedom, _NORMAL_FROM), statistic / terms)
    return np.where(np.isinf(degrees_of_freedom), special.chdtrc(terms, statistic), fishers)


def simultaneous_level(loadings: Tensor, level: float) -> float:
    """The pointwise level at which intervals cover all of m normal errors at once, with the chance `level`.

    The errors are `loadings` (m, k) times k independent standard normals.
    """
    draws = torch.from_numpy(np.random.default_rng(0).standard_normal((loadings.shape[1], _DRAWS)))
    # The squares of tiny loadings would underflow.
    loadings = loadings / loadings.abs().amax(1, keepdim=True).clamp(min=1e-300)
    unit = (loadings / loadings.norm(dim=1, keepdim=True).clamp(min=1e-300)).cpu()
    largest = torch.stack([(part @ draws).abs().amax(0) for part in unit.split(200)]).amax(0)
    return max(level, float(level_of(float(largest.quantile(level)))))


def sidak_level(count: Any, level: Any) -> Any:
    """An upper bound on `simultaneous_level` for so many errors, whatever their correlations."""
    return level ** (1 / count)
