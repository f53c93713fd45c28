"""The times at which the curves are given, the horizon, and whether the follow-up reaches them."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks.arguments import is_number
from torchcfd.checks.arrays import on_host
from torchcfd.lifetimes.follow_up import CENSORED, FollowUp
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn
from torchcfd.support.words import count
from torchcfd.tables.columns import in_days

FEW_EVENTS = 5
_AT_RISK = 10  # rows that each group should still have, or a fifth of a smaller group
_BY_DEFAULT = 0.2  # the chance of being uncensored, down to which the default horizon goes
_SOUND = 0.05  # and that below which a later one is doubted
_TIMES = 100  # by default, at most
_ENTRIES = 10_000_000  # points × populations × times, to which a large table's default times are cut
_LEAST_TIMES = 20
_MOST_TIMES = 1000


class Timeline(NamedTuple):
    times: np.ndarray  # ascending
    horizon: float
    is_default: bool  # whether the times are those of the events, so that the curves are steps between them

    @property
    def end(self) -> float:
        return max(float(self.times[-1]), self.horizon)


class _Cell(NamedTuple):
    """The rows of one group in one stratum, by time."""

    name: str
    time: np.ndarray
    is_event: np.ndarray

    @property
    def enough(self) -> int:
        return max(1, min(_AT_RISK, len(self.time) // 5))

    @property
    def dies_out(self) -> bool:
        """Whether all who were followed longest had the event, so that the curve is known beyond."""
        return bool(self.is_event[self.time == self.time[-1]].all())

    def reach(self, chance: float = _SOUND) -> float:
        """The last time with enough rows at risk, and with this `chance` of being uncensored."""
        at_risk = np.arange(len(self.time), 0, -1)
        uncensored = np.cumprod(1 - ~self.is_event / at_risk)
        last = min(len(self.time) - self.enough, int((uncensored >= chance).sum()))
        return float(self.time[last])


def choose_timeline(follow_up: FollowUp, sample: Sample, at: Any, horizon: Any) -> Timeline:
    cells = _cells(follow_up, sample)
    times = None if at is None else _read_times("at", at, follow_up)
    if horizon is not None:
        if np.ndim(horizon):
            raise ValueError(f"horizon must be one time; got {horizon!r}. Several times go in at=.")
        horizon = float(_read_times("horizon", horizon, follow_up)[0])
    elif times is not None:
        horizon = float(times[-1])
    else:
        horizon = _default_horizon(cells)
    if horizon == 0:
        raise ValueError(
            "The horizon is zero, so there is no time to compare. Give a later horizon=, and check that each "
            "group has rows whose time is above zero."
        )
    events = follow_up.time[(follow_up.cause != CENSORED) & (follow_up.time <= horizon)]
    if not len(events):
        first = follow_up.time[follow_up.cause != CENSORED].min()
        raise ValueError(
            f"There is no event up to the horizon, {horizon:g}, and the first is at {first:g}. Give a later "
            "horizon=, in the units of the time column."
        )
    if times is None:
        most = int(np.clip(_ENTRIES // sample.in_population.numel(), _LEAST_TIMES, _TIMES))
        times = np.union1d(spread_over(events, most), [horizon])
    timeline = Timeline(times, horizon, at is None)
    _check_follow_up(cells, timeline)
    _warn_of_few_events(cells, horizon)
    return timeline


def spread_over(times: np.ndarray, most: int) -> np.ndarray:
    """The distinct times, or if there are more than `most`, so many of their quantiles."""
    distinct = np.unique(times)
    if len(distinct) <= most:
        return distinct
    return np.unique(np.quantile(times, np.arange(1, most + 1) / most, method="inverted_cdf"))


def _cells(follow_up: FollowUp, sample: Sample) -> list[_Cell]:
    order = np.lexsort((follow_up.cause == CENSORED, follow_up.time))  # events come before censoring
    codes = on_host(sample.cells)[order]
    members = (order[codes == code] for code in range(len(sample.cell_names)))
    return [
        _Cell(name, follow_up.time[rows], follow_up.cause[rows] != CENSORED)
        for name, rows in zip(sample.cell_names, members, strict=True)
    ]


def _read_times(argument: str, given: Any, follow_up: FollowUp) -> np.ndarray:
    items = [given] if np.ndim(given) == 0 else list(given)
    values = []
    for item in items:
        item = item.item() if hasattr(item, "item") and not isinstance(item, np.timedelta64) else item
        is_duration = isinstance(item, datetime.timedelta | np.timedelta64)
        if is_duration and not follow_up.is_duration:
            raise ValueError(
                f"{argument} is a duration, but the time column holds numbers. Give it in their units."
            )
        value = in_days(item) if is_duration else item
        if not (is_number(value) and 0 <= value < np.inf):  # type: ignore[operator]
            raise ValueError(f"{argument} must hold finite times of zero or more; got {item!r}.")
        values.append(value)
    times = np.array(values, float)
    if not 0 < len(times) <= _MOST_TIMES or (np.diff(times) <= 0).any():
        raise ValueError(
            f"{argument} must hold from 1 to {_MOST_TIMES:,} times, in ascending order and with no repeats."
        )
    return times


def _default_horizon(cells: list[_Cell]) -> float:
    return min(cell.reach(_BY_DEFAULT) for cell in cells)


def _check_follow_up(cells: list[_Cell], timeline: Timeline) -> None:
    end = timeline.end
    open_ended = [cell for cell in cells if not cell.dies_out]
    for cell in sorted(open_ended, key=lambda cell: cell.time[-1])[:1]:
        if end > cell.time[-1]:
            raise ValueError(
                f"No row of group {cell.name} was followed beyond {cell.time[-1]:g}, so its survival at "
                f"{end:g} is unknown. Give times up to that in at= and horizon=; the default is "
                f"{_default_horizon(cells):g}."
            )
    # With few at risk, the curve is uncertain only if others were censored before.
    thin = [cell for cell in cells if end > cell.reach() and not cell.is_event[cell.time < end].all()]
    for cell in sorted(thin, key=_Cell.reach)[:1]:
        warn(
            f"At time {end:g}, group {cell.name} has only {count(int((cell.time >= end).sum()), 'row')} of "
            f"{len(cell.time):,} still at risk, so the end of its curve is rough. Its follow-up is sound up "
            f"to {cell.reach():g}."
        )


def _warn_of_few_events(cells: list[_Cell], horizon: float) -> None:
    events = {cell.name: int(cell.is_event[cell.time <= horizon].sum()) for cell in cells}
    name = min(events, key=events.__getitem__)
    if events[name] < FEW_EVENTS:
        warn(
            f"Group {name} has only {count(events[name], 'event')} up to the horizon, {horizon:g}. With so "
            "few events the intervals are rough, above all that of the restricted mean."
        )
