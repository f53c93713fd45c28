"""The names and the counts of rows that the report and the plot of survival curves show."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.lifetimes.curves import Counts
from torchcfd.lifetimes.follow_up import FollowUp
from torchcfd.lifetimes.timeline import Timeline
from torchcfd.samples.sample import Sample
from torchcfd.support.records import storable
from torchcfd.tables.study import Study

_ROUND_STEPS = (1, 2, 3, 5, 10)
_MOST_TICKS = 7


@storable("follow-up summary")
class Summary(NamedTuple):
    labels: tuple[Any, ...]  # of the groups
    names: tuple[str, ...]  # such as "drug = 1"
    treatment: str
    time_name: str
    event_name: str
    is_adjusted: bool
    has_steps: bool  # whether the curves keep their values between the times
    ticks: np.ndarray  # round times from zero
    at_risk: np.ndarray  # (S, G, K)
    at_ticks: np.ndarray  # (S, G, ticks): the rows at risk there
    events: np.ndarray  # (S, G): those of the curve, up to its end
    censored: np.ndarray  # (S, G): before that end

    @classmethod
    def of(
        cls, study: Study, sample: Sample, follow_up: FollowUp, timeline: Timeline, cause: int | None
    ) -> "Summary":
        ticks = _round_times(timeline.end)
        counts = Counts.of(sample, follow_up, np.concatenate([timeline.times, ticks, [timeline.end]]))
        at_risk, at_ticks, _ = np.split(counts.at_risk, [len(timeline.times), -1], 2)
        earlier = Counts.of(sample, follow_up, np.array([np.nextafter(timeline.end, 0)])).events[:, :, 0]
        events = counts.events[:, :, -1]
        return cls(
            labels=study.groups.labels,
            names=tuple(map(study.groups.describe, range(sample.groups))),
            treatment=str(study.groups.column.name or "being in the sample"),
            time_name=follow_up.time_name + ", in days" * follow_up.is_duration,
            event_name=follow_up.event_name,
            is_adjusted=bool(study.covariates),
            has_steps=timeline.is_default,
            ticks=ticks,
            at_risk=at_risk,
            at_ticks=at_ticks,
            events=events.sum(2) if cause is None else events[..., cause],
            censored=counts.rows[..., 0] - counts.at_risk[..., -1] - earlier.sum(2),
        )

    def take(self, populations: slice) -> "Summary":
        arrays: dict[str, Any] = {name: getattr(self, name)[populations] for name in self._fields[-4:]}
        return self._replace(**arrays)


def _round_times(end: float) -> np.ndarray:
    unit = 10.0 ** np.floor(np.log10(end / _MOST_TICKS))
    step = unit * next(step for step in _ROUND_STEPS if end / (unit * step) < _MOST_TICKS or step == 10)
    return np.array([float(f"{step * place:.12g}") for place in range(int(end / step * (1 + 1e-12)) + 1)])
