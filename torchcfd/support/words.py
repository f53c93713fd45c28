"""Pieces of messages, and the message for an option that does not exist."""

import difflib
import math
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from typing import Any


def _quoted(item: object) -> str:
    return text if len(text := repr(item)) <= 60 else text[:57] + "..."


def listing(items: Sequence[object], most: int = 12, show: Callable[[object], str] = _quoted) -> str:
    """Join the first `most` items with commas, and say how many more there are."""
    more = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(show, items[:most])) + more


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def nearest(name: object, names: Iterable[object]) -> str:
    """Return a sentence that offers the nearest of `names`, or nothing if none is near."""
    plain = {str(other).strip().casefold(): other for other in names}
    close = difflib.get_close_matches(str(name).strip().casefold(), plain, n=1)
    return f"Did you mean {plain[close[0]]!r}? " if close else ""


def figure_format(error: float, otherwise: int) -> str:
    """Return the format that shows three digits of `error`.

    If `error` is zero or infinite, the format has `otherwise` decimals.
    """
    decimals = max(0, 2 - math.floor(math.log10(error))) if 0 < error < math.inf else otherwise
    return f",.{decimals}f" if decimals <= 8 else ".3e"


def choose(argument: str, value: Any, choices: Collection[Any]) -> None:
    """Raise a ValueError, which suggests the nearest choice, unless `value` is one of the `choices`."""
    if not isinstance(value, Hashable) or value not in choices:
        hint = nearest(value, choices)
        raise ValueError(f"{argument} must be one of {listing([*choices])}; got {value!r}. {hint}".rstrip())


def place_of(argument: str, name: Any, names: Sequence[Any]) -> int:
    """Where `name` stands among the `names`. None means the first."""
    if name is None:
        return 0
    choose(argument, name, names)
    return names.index(name)
