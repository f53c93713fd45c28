"""Time cut into intervals, so that the cost of the hazard models does not depend on the distinct times."""

from typing import NamedTuple

import numpy as np

from torchcfd.lifetimes.follow_up import CENSORED, FollowUp
from torchcfd.lifetimes.timeline import Timeline, spread_over

_INTERVALS = 100


class Grid(NamedTuple):
    """Interval j ends at `ends[j]`. A row that was followed beyond the last has the step len(ends)."""

    ends: np.ndarray  # (M,)
    event_times: np.ndarray  # (M,): the mean time of each interval's events
    step: np.ndarray  # (n,): the last interval in which each row is at risk
    cause: np.ndarray  # (n,): CENSORED too for an event beyond the last interval

    @classmethod
    def of(cls, follow_up: FollowUp, timeline: Timeline, is_exact: bool) -> "Grid":
        """If it `is_exact`, every distinct time ends an interval.

        Otherwise an event moves to the end of its interval, and a censoring to the nearer end. The errors of
        the two directions cancel to first order.
        """
        time = follow_up.time
        inside = time[time <= timeline.end]
        ends = np.unique(inside) if is_exact else spread_over(inside, _INTERVALS)
        ends = np.unique(np.concatenate([[0.0, timeline.horizon], ends, timeline.times]))
        step = np.searchsorted(ends, time)
        cause = np.where(step < len(ends), follow_up.cause, CENSORED)
        middles = np.concatenate([[0.0], (ends[1:] + ends[:-1]) / 2, [-np.inf]])
        step = step - ((cause == CENSORED) & (time < middles[step]))
        is_event = cause != CENSORED
        counts = np.bincount(step[is_event], minlength=len(ends))
        totals = np.bincount(step[is_event], time[is_event], len(ends))
        return cls(ends, np.where(counts > 0, totals / counts.clip(min=1), ends), step, cause)

    def time_lost(self, horizon: float) -> np.ndarray:
        """(M,): how much of the time up to the horizon an event in each interval takes away."""
        return np.where(self.ends <= horizon, horizon - self.event_times, 0.0)


class Incidence(NamedTuple):
    """Of each of C causes, for rows or for points under each group."""

    at_times: np.ndarray  # (..., K, C): the cumulative incidence at each of the timeline's times
    time_lost: np.ndarray  # (..., C): its integral up to the horizon
