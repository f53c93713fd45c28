"""A dose's slope: the mean over the rows of the change in the outcome for one more unit, at their own doses.

It is the average derivative. Where the dose has few values or a heap, no derivative can be seen, and each
row's difference quotient stands in for it.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.samples.sample import Sample

_FEW_VALUES = 10
_HEAP = 0.05  # of the rows, at one dose
_LEAST_HEAP = 5
_STEP_OF_HEAPED = 0.25  # in standard deviations
_TINY_STEP = 1e-6  # of the range


class Steps(NamedTuple):
    """The two doses (n,) between which each row's slope is taken."""

    low: np.ndarray
    high: np.ndarray
    words: str
    is_derivative: bool = False


def _to_observed(dose: np.ndarray, observed: np.ndarray, least: float, words: str) -> Steps:
    """Up to the first observed dose that is at least so much higher, or at the top down from there."""
    above = np.searchsorted(observed, dose + least)
    below = np.searchsorted(observed, dose - least, "right") - 1
    is_top = above == len(observed)
    low = np.where(is_top, observed[below.clip(min=0)], dose)
    high = np.where(is_top, dose, observed[above.clip(max=len(observed) - 1)])
    return Steps(low, high, words)


def steps_of(sample: Sample) -> Steps:
    assert sample.dose is not None
    name = sample.dose.name
    observed, counts = np.unique(on_host(sample.dose.values[sample.with_outcome]), return_counts=True)
    dose = on_host(sample.dose.values).clip(observed[0], observed[-1])
    if len(observed) <= _FEW_VALUES:
        words = (
            f"Since {name} has few values, it is the change to the next of them, for each unit of that step."
        )
        return _to_observed(dose, observed, np.diff(observed).min() / 2, words)
    if counts.max() >= max(_HEAP * counts.sum(), _LEAST_HEAP):
        is_whole = not (observed % 1).any()
        step = 1.0 if is_whole else float(f"{_STEP_OF_HEAPED * dose.std():.1g}")
        words = (
            f"Since {name} has a heap at {observed[counts.argmax()]:g}, it is the change to the next dose "
            f"that is at least {step:g} higher, for each unit of that step."
        )
        return _to_observed(dose, observed, step, words)
    step = _TINY_STEP * np.ptp(observed)
    low, high = (end.clip(observed[0], observed[-1]) for end in (dose - step, dose + step))
    return Steps(low, high, "It is the derivative at each row's own dose, averaged over the rows.", True)


class DoseSlope(Estimand, kind="dose slope"):
    """Its one mean is the slope itself. A curve asks for it, and no value of `estimand=` does."""

    @classmethod
    def of(cls, sample: Sample, question: Question) -> "DoseSlope":
        assert sample.dose is not None
        one = sample.outcomes.new_ones(1, 1)
        contrast = f"one more unit of {sample.dose.name}"
        return cls("Average slope", "difference", one, sample.group.new_zeros(1), None, (contrast,), ())

    def effects(self, means: Tensor) -> Tensor:
        return means[..., 0]

    def shown_means(self, means: Tensor) -> Tensor:
        return means[..., :0, 0]

    @staticmethod
    def loadings(sample: Sample, steps: Steps) -> Tensor:
        """What takes a row's coefficients on the B-splines to its slope: (n, G)."""
        low, high = (sample.outcomes.new_tensor(dose) for dose in steps[:2])
        return (sample.spline(high) - sample.spline(low)) / (high - low)[:, None]
