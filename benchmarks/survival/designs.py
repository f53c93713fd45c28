"""Censored times whose curves are known. Each adapts a published design, and is defined by its code here."""

import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from benchmarks.common.data import coin, expit
from benchmarks.league import designs as league


class Lives(NamedTuple):
    x: np.ndarray
    z: np.ndarray
    times: np.ndarray  # (2, n): of the event, without and with the treatment
    censoring: np.ndarray
    competing: np.ndarray | None = None  # (2, n): of another cause. The figures are then for the first.

    def table(self):
        rows = np.arange(len(self.z))
        ends = [self.times[self.z, rows], self.censoring]
        if self.competing is not None:
            ends.append(self.competing[self.z, rows])
        return {
            "x": self.x,
            "z": self.z,
            "time": np.min(ends, 0),
            "event": np.array([1, 0, 2])[np.argmin(ends, 0)],
        }


@dataclass(frozen=True)
class Design:
    generate: Callable[[np.random.Generator, int], Lives]
    horizon: float
    is_logistic: bool  # whether a logistic propensity score and Kaplan–Meier are right for it
    held_out: bool = False

    @property
    def name(self):
        return self.generate.__name__

    def draw(self, run, rows):
        return self.generate(np.random.default_rng([zlib.crc32(self.name.encode()), run]), rows)

    @functools.cached_property
    def _event_times(self):
        """Sorted, for a million rows under each treatment. A competing event makes the time infinite."""
        lives = self.draw(10**6, 10**6)
        times = (
            lives.times
            if lives.competing is None
            else np.where(lives.times < lives.competing, lives.times, np.inf)
        )
        return np.sort(times, 1)

    def incidence(self, times):
        """(2, times)"""
        return np.stack([np.searchsorted(each, times, "right") / len(each) for each in self._event_times])

    @functools.cached_property
    def time_lost(self):
        """The treatment's effect on the time lost up to the horizon."""
        return float(np.diff((self.horizon - self._event_times).clip(min=0).mean(1))[0])


BOTH = np.array([[0], [1]])


def _uniform_rows(random, n):
    x = random.random((n, 5))
    return x, coin(random, (1 + 20 * x[:, 0] * (1 - x[:, 0]) ** 3) / 4)


def cui_lognormal(random, n):
    """Cui and others' first setting, from grf. Censoring follows the covariates and the group."""
    x, z = _uniform_rows(random, n)
    low = x[:, 0] < 0.5
    root = np.sqrt(x[:, 1])
    logs = -1.85 - 0.8 * low + 0.7 * root + 0.2 * x[:, 2] + (0.7 - 0.4 * low - 0.4 * root) * BOTH
    rate = np.exp(-1.75 - 0.5 * root + 0.2 * x[:, 2] + (1.15 + 0.5 * low - 0.3 * root) * z)
    return Lives(x, z, np.exp(logs + random.normal(size=n)), np.sqrt(random.exponential(1 / rate)))


def cui_cox(random, n):
    """Their second: proportional hazards, and uniform censoring."""
    x, z = _uniform_rows(random, n)
    times = np.square(random.exponential(size=n) / np.exp(x[:, 0] + (x[:, 1] - 0.5) * BOTH))
    return Lives(x, z, times, random.uniform(0, 3, n))


def cui_counts(random, n):
    """Their fourth: times are small counts, often zero, and censoring follows a covariate."""
    x = random.random((n, 5))
    z = coin(random, expit(x[:, 0]) * expit(x[:, 1]))
    times = random.poisson(x[:, 1] + x[:, 2] + (x[:, 0] - 0.3).clip(min=0) * BOTH)
    return Lives(x, z, times.astype(float), random.poisson(1 + np.logaddexp(0, x[:, 2])).astype(float))


def _austin(random, n):
    """Austin's weak to very strong predictors, with 30% treated and Weibull times."""
    x = random.standard_normal((n, 10))
    sizes = np.log([1.25, 1.5, 1.75, 1.25, 1.5, 1.75, 2])
    z = coin(random, expit(-1.1 + x[:, :7] @ sizes))
    return x, z, np.sqrt(random.exponential(size=n) / np.exp(x[:, 3:] @ sizes - 0.5 * BOTH))


def austin(random, n):
    return Lives(*_austin(random, n), random.exponential(4, n))


def austin_heavy(random, n):
    """70% of the rows are censored, at random."""
    return Lives(*_austin(random, n), random.exponential(0.6, n))


def austin_heavy_dependent(random, n):
    """70% are censored, and the sick and the treated leave sooner."""
    x, z, times = _austin(random, n)
    return Lives(x, z, times, random.exponential(0.72 * np.exp(-0.4 * x[:, 5] - 0.4 * x[:, 6] - 0.4 * z)))


def opposed_causes(random, n):
    """One confounder raises the first cause's hazard as much as it lowers the second's."""
    x = random.standard_normal((n, 5))
    z = coin(random, expit(0.8 * x[:, 0] + 0.5 * x[:, 1]))
    first, second = random.exponential(size=(2, n))
    times = first / np.exp(0.8 * x[:, 0] + 0.3 * x[:, 2] - 0.4 * BOTH - 0.7)
    competing = second / np.exp(-0.8 * x[:, 0] + 0.3 * x[:, 2] + 0.2 * BOTH - 0.7)
    return Lives(x, z, times, random.exponential(3 * np.exp(-0.5 * x[:, 2])), competing)


def _from_league(random, draw, centre, spread):
    """Log-normal times, whose logarithm is a league design's outcome with further noise."""
    outcomes = draw.y + (BOTH - draw.z) * draw.effects
    return draw.x, draw.z, np.exp((outcomes - centre) / spread + 0.4 * random.standard_normal(len(draw.z)))


def kang_schafer(random, n):
    """Kang and Schafer's transformed confounders."""
    return Lives(*_from_league(random, league.kang_schafer(random, n), 210, 36), random.exponential(5, n))


def kang_schafer_dependent(random, n):
    """With censoring that follows the first hidden confounder and the group."""
    x, z, times = _from_league(random, league.kang_schafer(random, n), 210, 36)
    return Lives(x, z, times, random.exponential(3 * np.exp(-np.log(x[:, 0]) - 0.5 * z)))


def hahn_in_months(random, n):
    """Hahn, Murray and Carvalho's selection, in whole months, with censoring by a rule."""
    x, z, times = _from_league(random, league.hahn(random, n), 0, 5.4)
    rate = np.where((x[:, 2] < 0) & (x[:, 3] == 1), 0.07, 0.015)
    return Lives(x, z, np.ceil(12 * times), np.ceil(random.exponential(1 / rate)))


def hainmueller(random, n):
    """Hainmueller's strong separation and quadratic outcome, with staggered entry."""
    return Lives(*_from_league(random, league.hainmueller(random, n), 8, -10), random.uniform(1, 5, n))


def lunceford_rare(random, n):
    """Lunceford and Davidian's mixed covariates, with an event in about a tenth of the rows."""
    return Lives(*_from_league(random, league.lunceford_heavy(random, n), -3, 2.5), random.exponential(3, n))


def nie_wager_dependent(random, n):
    """Nie and Wager's setup C, where those with long lives ahead are seldom treated, and drop out more."""
    x, z, times = _from_league(random, league.nie_wager_c(random, n), 2, 2.5)
    return Lives(x, z, times, random.exponential(3 * np.exp(-0.4 * (x[:, 0] + x[:, 1]))))


_DESIGNS = [
    Design(austin, 1.5, True),
    Design(austin_heavy, 0.9, True),
    Design(austin_heavy_dependent, 0.8, False),
    Design(cui_lognormal, 1.0, False),
    Design(cui_cox, 1.5, False),
    Design(cui_counts, 3, False),
    Design(kang_schafer, 3, False),
    Design(kang_schafer_dependent, 2, False),
    Design(opposed_causes, 1.5, False),
    Design(hahn_in_months, 24, False),
    Design(lunceford_rare, 1, True),
    Design(hainmueller, 3, False, held_out=True),
    Design(nie_wager_dependent, 2, False, held_out=True),
]
DESIGNS = {design.name: design for design in _DESIGNS}
