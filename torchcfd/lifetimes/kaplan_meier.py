"""With no covariates: pseudo-outcomes whose means are the Kaplan–Meier and the Aalen–Johansen estimates.

They are the infinitesimal jackknife's, so their spread gives Greenwood's variance. This is the recursion of
``pseudo_outcomes.py`` in closed form, which takes every distinct time at a cost that is linear in the rows.
"""

import numpy as np

from torchcfd.lifetimes.follow_up import CENSORED
from torchcfd.lifetimes.grid import Grid, Incidence
from torchcfd.lifetimes.timeline import Timeline


def jackknife(
    grid: Grid, timeline: Timeline, causes: int, cells: np.ndarray, weights: np.ndarray
) -> Incidence:
    """Each of the rows' `cells` has a curve of its own."""
    places = np.searchsorted(grid.ends, timeline.times)
    at_times = np.empty((len(cells), len(places), causes))
    time_lost = np.empty((len(cells), causes))
    for cell in np.unique(cells):
        rows = cells == cell
        curve = _Curve(grid.step[rows], grid.cause[rows], weights[rows], len(grid.ends), causes)
        for cause in range(causes):
            time_lost[rows, cause] = curve.pseudo_outcomes(cause, grid.time_lost(timeline.horizon))
            for column, place in enumerate(places):
                at_times[rows, column, cause] = curve.pseudo_outcomes(
                    cause, np.arange(len(grid.ends)) <= place
                )
    return Incidence(at_times, time_lost)


class _Curve:
    def __init__(
        self, step: np.ndarray, cause: np.ndarray, weights: np.ndarray, steps: int, causes: int
    ) -> None:
        masses = weights / weights.sum()
        self.step = np.minimum(step, steps - 1)
        self.cause = cause
        self.at_risk = np.bincount(self.step, masses, steps)[::-1].cumsum()[::-1].clip(min=1e-300)
        events = np.stack([np.bincount(self.step, masses * (cause == each), steps) for each in range(causes)])
        self.hazards = events / self.at_risk
        self.hazard = self.hazards.sum(0)
        self.survival = np.cumprod((1 - self.hazard).clip(min=0))
        self.before = np.concatenate([[1.0], self.survival[:-1]])

    def pseudo_outcomes(self, cause: int, values: np.ndarray) -> np.ndarray:
        """Of the mean of a score: `values[j]` for an event of this cause in interval j, and else zero."""
        gains = self.before * self.hazards[cause] * values
        later = np.concatenate([gains[:0:-1].cumsum()[::-1], [0.0]])
        expected = later / np.where(
            self.survival > 0, self.survival, 1.0
        )  # by those who outlive the interval
        inverse = self.before / self.at_risk  # of the chance of being uncensored
        compensator = np.cumsum(inverse * (self.hazards[cause] * values - self.hazard * expected))
        step = self.step
        jumps = (self.cause == cause) * values[step] - (self.cause != CENSORED) * expected[step]
        return gains.sum() + inverse[step] * jumps - compensator[step]
