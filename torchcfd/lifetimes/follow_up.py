"""How long each row was followed, and how that ended, as read from a table."""

import datetime
from typing import Any, NamedTuple

import numpy as np

from torchcfd.support.warnings import warn
from torchcfd.support.words import count, listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import TableRows
from torchcfd.tables.disguises import check_categories

CENSORED = -1
_MOST_CAUSES = 10
_CODES = (9, 99, 999, 9999)  # which often stand for no value
_REMEDY = "Drop those rows, or fill them in."


class FollowUp(NamedTuple):
    time: np.ndarray  # (n,). Durations are in days.
    cause: np.ndarray  # (n,): the place among the `causes`, or CENSORED
    causes: tuple[Any, ...]  # their labels
    time_name: str
    event_name: str
    is_duration: bool


def read_follow_up(rows: TableRows, time: Any, event: Any, censored: Any) -> FollowUp:
    for role, value in (("time", time), ("event", event)):
        if value is None:
            raise ValueError(f"Name the {role} column with {role}=.")
    times, events = (
        rows.table.named_or_given(value, role).take(rows.kept)
        for value, role in ((time, "time"), (event, "event"))
    )
    values = _read_times(times)
    cause, causes = _read_causes(events, censored)
    return FollowUp(values, cause, causes, str(times.name), str(events.name), times.kind == "time")


def _read_times(column: Column) -> np.ndarray:
    column.require_complete(_REMEDY)
    if column.kind == "boolean" or column.truths is not None:
        raise ValueError(f"{column} holds only yes or no. The time comes first, and then the event.")
    first = None if column.originals is None else column.originals[0]
    if column.kind == "time" and not isinstance(first, datetime.timedelta | np.timedelta64):
        raise ValueError(
            f"{column} holds dates or times of day, and not durations. Subtract the date on which each row's "
            "follow-up began."
        )
    values = column.complete_numbers()
    if negative := int((values < 0).sum()):
        raise ValueError(
            f"{column} is negative in {count(negative, 'row')} (the least is {values.min():g}). A time runs "
            "from the start of follow-up. Correct those rows, or drop them if that is a code for no value."
        )
    return values


def _read_causes(column: Column, censored: Any) -> tuple[np.ndarray, tuple[Any, ...]]:
    column.require_complete(f"{_REMEDY} A row whose fate is unknown is censored when it was last seen.")
    if censored is None and "censored" in str(column.name).casefold():
        warn(
            f"{column} is read as true where the event happened, but its name suggests the opposite. Say "
            "which value marks a censored row, with censored=."
        )
    column = column.as_yes_or_no().as_category()
    labels = list(column.levels)
    if len(labels) > _MOST_CAUSES + 1:
        raise ValueError(
            f"{column} has {len(labels):,} distinct values, such as {listing(labels, 4)}. It should say "
            f"whether the event happened, or name one of at most {_MOST_CAUSES} causes. The time comes "
            "before it."
        )
    check_categories(column, False)
    marker = _default_marker(column) if censored is None else _given_marker(column, censored)
    causes = tuple(label for place, label in enumerate(labels) if place != marker)
    if not causes:
        raise ValueError(f"{column} shows no event at all: every row is censored. Check how it is coded.")
    if len(causes) > 1 and (odd := [cause for cause in causes if cause in _CODES or _is_negative(cause)]):
        warn(
            f"{column} is {listing(odd)} in some rows, which is taken as a competing cause. If that is a "
            "code for no value, mark those rows as censored."
        )
    places = [CENSORED if place == marker else causes.index(label) for place, label in enumerate(labels)]
    return np.array(places)[column.values.astype(int)], causes


def _is_negative(label: Any) -> bool:
    return isinstance(label, int | float) and label < 0


def _default_marker(column: Column) -> int | None:
    """The place of the level that marks a censored row, or None if no row is censored."""
    labels = [*column.levels] if column.truths is None else column.truths
    words = [str(label).casefold() for label in labels]
    for marker in ("0", "false", "censored"):
        if marker in words:
            return words.index(marker)
    if words in (["1"], ["true"]):
        return None
    if words == ["1", "2"]:
        raise ValueError(
            f"{column} holds 1 and 2, which is ambiguous. In R's coding 1 is censored and 2 is the event, "
            "and then pass censored=1. If they are two causes and no row is censored, pass censored=0."
        )
    raise ValueError(
        f"{column} holds {listing(labels)}. Say which of them marks a censored row with censored=, or pass "
        "censored=0 if none does. Every other value is a cause of the event."
    )


def _given_marker(column: Column, censored: Any) -> int | None:
    for labels in (column.levels, column.truths or (), [str(label) for label in column.levels]):
        for value in (censored, str(censored)):
            if value in labels:
                return list(labels).index(value)
    if censored == 0:
        return None
    raise ValueError(
        f"censored={censored!r} is not a value of the event, which holds {listing(column.levels)}."
    )
