"""Intervals and bands for curves of probabilities, which hold also where the events are still few.

A group's interval is made on the log(−log) scale, or is Wilson's where its events are too few to show its
error. A contrast's interval adds up the two groups' (MOVER; Zou and Donner 2008).
"""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.distributions import critical_value
from torchcfd.support.records import storable

Ends = tuple[np.ndarray, np.ndarray]
_LEAST_EVENTS = 0.9  # one event among equal weights gives a little less than one


@storable("curve figures")
class Figures(NamedTuple):
    """Of S populations, G groups, C contrasts and K times."""

    means: np.ndarray  # (S, G, K)
    mean_errors: np.ndarray  # (S, G, K)
    errors: np.ndarray  # (S, C, K): of the differences
    sizes: (
        np.ndarray
    )  # (S, G, K): the most rows that a mean may count as. It is infinite unless events are few.
    degrees_of_freedom: np.ndarray  # (S, G + C, K)
    band_levels: np.ndarray  # (S, 1, 1)
    compared: np.ndarray  # (C,)
    reference: int | None

    def take(self, populations: slice) -> "Figures":
        arrays: dict[str, Any] = {name: getattr(self, name)[populations] for name in self._fields[:-2]}
        return self._replace(**arrays)

    def mean_ends(self, level: Any) -> Ends:
        return self._ends(np.arange(self.means.shape[1]), critical_value(level, self._freedom(False)))

    def _freedom(self, of_contrasts: bool) -> np.ndarray:
        return np.split(self.degrees_of_freedom, [self.means.shape[1]], 1)[of_contrasts]

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def _ends(self, groups: np.ndarray, critical: np.ndarray) -> Ends:
        mean = self.means[:, groups]
        variance = mean * (1 - mean)
        size = np.where(variance > 0, variance / np.square(self.mean_errors[:, groups]), np.inf)
        is_capped = self.sizes[:, groups] < (1 - 1e-6) * size
        size = np.minimum(size, self.sizes[:, groups])
        pad = critical**2 / size
        centre = (mean + pad / 2) / (1 + pad)
        half = np.sqrt(pad * variance + pad**2 / 4) / (1 + pad)
        stretch = np.exp(np.sqrt(pad * variance) / (mean * -np.log(mean)))
        has_events = (size * np.minimum(mean, 1 - mean) >= _LEAST_EVENTS) & ~is_capped
        lower = np.where(has_events, mean**stretch, centre - half)
        upper = np.where(has_events, mean ** (1 / stretch), centre + half)
        return lower.clip(0, mean), upper.clip(mean, 1)

    def _pair(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.reference is not None
        return values[:, self.compared], values[:, [self.reference]]

    @np.errstate(divide="ignore", invalid="ignore")
    def _correlation(self) -> np.ndarray:
        first, second = self._pair(self.mean_errors)
        return np.nan_to_num(
            (first**2 + second**2 - self.errors**2) / (2 * first * second), posinf=0, neginf=0
        ).clip(-1, 1)

    @np.errstate(divide="ignore", invalid="ignore")
    def estimate(self, is_ratio: bool) -> np.ndarray:
        if self.reference is None:
            return self.means
        first, second = self._pair(self.means)
        return first / second if is_ratio else first - second

    @np.errstate(divide="ignore", invalid="ignore")
    def std_error(self, is_ratio: bool) -> np.ndarray:
        """For a ratio, that of its logarithm."""
        if not is_ratio:
            return self.errors
        return self._added(*self._pair(self.mean_errors / self.means))

    def _added(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The reach of a difference, from those of its two terms."""
        squares = first**2 + second**2 - 2 * self._correlation() * first * second
        return np.where(np.isinf(first + second), np.inf, np.sqrt(squares.clip(min=0)))

    @np.errstate(divide="ignore", invalid="ignore", over="ignore")
    def ends(self, level: Any, is_ratio: bool) -> Ends:
        if self.reference is None:
            return self.mean_ends(level)
        link = np.log if is_ratio else np.array
        critical = critical_value(level, self._freedom(True))
        first, second = self._pair(link(self.means))
        first_low, first_high = map(link, self._ends(self.compared, critical))
        second_low, second_high = map(link, self._ends(np.array([self.reference]), critical))
        lower = first - second - self._added(first - first_low, second_high - second)
        upper = first - second + self._added(first_high - first, second - second_low)
        if not is_ratio:
            return lower.clip(min=-1), upper.clip(max=1)
        # Where a mean is zero, the ends of the two intervals bound the ratio.
        is_zero = np.isinf(first) | np.isinf(second)
        lower = np.where(is_zero, first_low - second_high, lower)
        upper = np.where(is_zero, first_high - second_low, upper)
        return np.exp(lower), np.exp(upper)
