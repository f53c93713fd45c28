"""Regimes: which treatment each unit is to have in each period."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from torchcfd.checks.arguments import as_count
from torchcfd.regimes.courses import NO_TREATMENT, Courses
from torchcfd.regimes.history import Histories, Series
from torchcfd.support.words import count, listing, nearest
from torchcfd.tables.columns import as_array
from torchcfd.tables.groups import Groups


class History:
    """What a rule may read in one period. Each array has a row for every unit that is still there.

    ``history[name]`` is a covariate's value in this period.

    Attributes
    ----------
    period
        The period, as the table has it.
    step : int
        Its place, counted from zero.
    """

    def __init__(self, histories: Histories, step: int) -> None:
        self.period = histories.panel.periods[step]
        self.step = step
        self._time_name = histories.panel.time_name
        self._series = {series.column.name: series for series in histories.series}
        self._units = np.flatnonzero(histories.panel.is_present[:, step])

    def __len__(self) -> int:
        return len(self._units)

    def __getitem__(self, name: Hashable) -> np.ndarray:
        if name == self._time_name and name not in self._series:
            return np.full(len(self), self.period)
        if self._named(name).delay:
            raise ValueError(
                f"This period's {name!r} is not known yet. Read the last one with lag({name!r})."
            )
        return self._values(name, self.step)

    def lag(self, name: Hashable, periods: int = 1, default: Any = np.nan) -> np.ndarray:
        """The values so many periods ago, or the `default` if that is before the first."""
        self._named(name)
        step = self.step - as_count("periods", periods, 1)
        return np.full(len(self), default) if step < 0 else self._values(name, step)

    def so_far(self, name: Hashable) -> np.ndarray:
        """All the values that are known, (units, periods), the earliest first."""
        known = [self._values(name, step) for step in range(self.step + 1 - self._named(name).delay)]
        return np.column_stack(known) if known else np.empty((len(self), 0))

    def _named(self, name: Hashable) -> Series:
        if name not in self._series:
            raise ValueError(
                f"A rule may read only the treatment and the covariates, {listing([*self._series])}, and not "
                f"{name!r}. {nearest(name, self._series)}What a rule reads must be balanced too, so add it "
                "to covariates."
            )
        return self._series[name]

    def _values(self, name: Hashable, step: int) -> np.ndarray:
        column = self._named(name).at(step, self._units)
        values = column.decoded()
        return values if any(isinstance(level, str) for level in column.levels) else np.array(values.tolist())


def prescriptions(regimes: Any, courses: Courses, histories: Histories) -> dict[Any, np.ndarray]:
    """For each regime, the codes (U, T) of its treatments, given the history that a unit has had."""
    if regimes is None:
        regimes = _never_and_always(courses.groups)
    if not isinstance(regimes, Mapping) or not regimes:
        raise ValueError(
            f"regimes must be a dict from names to regimes, such as {{'never': 0, 'always': 1}}; got "
            f"{regimes!r}."
        )
    prescribed = {}
    for name, regime in regimes.items():
        try:
            prescribed[name] = _prescribed(regime, courses, histories)
        except ValueError as error:
            raise ValueError(f"For the regime {name!r}: {error}") from error
    return prescribed


def _never_and_always(groups: Groups) -> dict[str, Any]:
    if _find(groups, 0) is not None and _find(groups, 1) is not None:
        return {"never": 0, "always": 1}
    if len(groups) == 2 and groups.roles("ate", None).treated is not None:
        return dict(zip(("never", "always"), groups.labels, strict=True))
    raise ValueError(
        f"{groups.column} has the levels {groups.listed}, so there is no default of never against always. "
        f"Name the regimes, as in regimes={{'first': {groups.labels[0]!r}, ...}}."
    )


def _find(groups: Groups, label: Any) -> int | None:
    """Zero and one also stand for No and Yes."""
    code = groups.find(label)
    return groups.find(bool(label)) if code is None and label in (0, 1) else code


def _codes(groups: Groups, labels: np.ndarray) -> np.ndarray:
    code_of = {}
    for label in dict.fromkeys(labels.tolist()):
        code_of[label] = _find(groups, label)
        if code_of[label] is None:
            raise ValueError(f"{groups.column} is never {label!r}. Its levels are {groups.listed}.")
    return np.array([code_of[label] for label in labels.tolist()])


def _prescribed(regime: Any, courses: Courses, histories: Histories) -> np.ndarray:
    is_present = courses.panel.is_present
    if not callable(regime):
        labels = np.asarray(as_array(regime))
        if labels.shape not in ((), (courses.periods,)):
            raise ValueError(
                f"A sequence needs one treatment for each of the {count(courses.periods, 'period')}, but has "
                f"the shape {labels.shape}."
            )
        return np.where(is_present, _codes(courses.groups, labels.ravel()), NO_TREATMENT)
    codes = np.full(is_present.shape, NO_TREATMENT)
    for step in range(courses.periods):
        history = History(histories, step)
        labels = np.asarray(as_array(regime(history)))
        if labels.shape not in ((), (len(history),)):
            raise ValueError(
                f"A rule must return one treatment, or one for each of the {len(history):,} units at "
                f"{courses.when(step)}, but returned the shape {labels.shape}."
            )
        codes[is_present[:, step], step] = _codes(courses.groups, labels.ravel())
    return codes


def followers_of(name: Any, prescribed: np.ndarray, courses: Courses) -> np.ndarray:
    """Mark the units (U, T) that have followed the regime through each period, and are seen after it."""
    follows = np.logical_and.accumulate((courses.treatments == prescribed) & courses.stays, 1)
    if (is_too_few := follows.sum(0) < 2).any():
        step = int(is_too_few.argmax())
        who = "Only one unit follows" if follows[:, step].any() else "No unit follows"
        raise ValueError(
            f"{who} the regime {name!r} through {courses.when(step)} and is seen after it, so its mean "
            "cannot be estimated. Choose a regime that is nearer to what was done, or keep fewer periods."
        )
    return follows
