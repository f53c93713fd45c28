"""Columns that are not what they seem: numbers, dates or identifiers as text, and codes for no value."""

import re

import numpy as np

from torchcfd._warnings import warn
from torchcfd.study._columns import Column, is_numeral
from torchcfd.study._display import count, listing

_DIGITS = r"(?:\d[\d.,'’ _]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_MONEY = r"[$€£¥₹]? ?"
_NUMBER = re.compile(rf"[-+−–('=\"]* ?{_MONEY}[-+−–(]?{_DIGITS} ?{_MONEY}[-%)\"]?")
_QUANTITY = re.compile(rf"(?:[A-Z]{{3}} |[<>~≤≥] ?)?{_NUMBER.pattern} ?(?:[^\W\d]|[/°]){{0,8}}")
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d\d?[- ][^\W\d]{3,9}[- ]\d\d(?:\d\d)?"
    r"|[^\W\d]{3,9} \d\d?, \d{4})(?:[T ]\d\d?:.*)?"
)
_NO_VALUE = re.compile(r"[-–—.?*]+|#.*|n[./]?a\.?|nan|null|none|nil|missing|unknown|[-+]?inf", re.IGNORECASE)
_NINES = re.compile(r"-?9+[789](?:\.9+)?")

_FEW_LEVELS = 10
_MANY_LEVELS = 100
_MOST_LEVELS = 1000
_MOST_CELLS = 200_000_000


def check_categories(column: Column, declared: bool) -> None:
    """Refuse a column whose levels are no categories. `declared` is the user's word that they are."""
    levels, rows = len(column.levels), len(column.values)
    override = "If its values really are categories, name it in categorical=."
    if not declared:
        if column.kind == "text" or levels > _MANY_LEVELS:
            _check_disguise(column, override)
        if levels > max(20, rows / 2) or levels > max(5, 0.9 * rows):
            raise ValueError(
                f"{column} has {levels:,} distinct values in {rows:,} rows, such as "
                f"{listing(column.levels, 3)}: it looks like an identifier. Leave it out. {override}"
            )
    if levels > _MOST_LEVELS and (not declared or levels * rows > _MOST_CELLS):
        raise ValueError(
            f"{column} has {levels:,} levels, whose indicators would take {levels * rows * 8 / 1e6:,.0f} MB. "
            f"Leave it out if it is an identifier, or merge its rare levels. {'' if declared else override}"
        )
    spellings: dict[str, str] = {}
    for level in column.levels if column.kind == "text" and not declared else ():
        if spellings.setdefault(level.casefold(), level) != level:
            warn(
                f"{column} has levels that differ only in case, such as {spellings[level.casefold()]!r} and "
                f"{level!r}, and they are kept apart. Spell them alike, or name it in categorical=."
            )
            break


def _check_disguise(column: Column, override: str) -> None:
    step = max(1, len(column.levels) // 2000)  # enough to judge by, however many there are
    texts = [level for level in column.levels[::step] if isinstance(level, str)]
    dates = [text for text in texts if _DATE.fullmatch(text)]
    if len(dates) > max(2, len(texts) / 2):
        raise ValueError(
            f"{column} holds dates as strings, such as {listing(dates, 3)}. Convert it to dates, which are "
            f"balanced as a number of days. {override}"
        )
    numeric = [text for text in texts if _NUMBER.fullmatch(text)]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    quantities = [text for text in texts if _QUANTITY.fullmatch(text)]
    # Two values have no order to lose as categories, and "1", "2", "3+" can only be categories.
    only_numbers = len(numeric) > 1 and len(texts) > 2 and all(map(_NO_VALUE.fullmatch, others))
    if only_numbers or len(quantities) > max(_FEW_LEVELS, len(texts) / 2):
        examples = sorted(quantities, key=is_numeral)
        stray = f", and also {listing(others, 3)}" if numeric and others else ""
        raise ValueError(
            f"{column} holds numbers as strings, such as {listing(examples, 3)}{stray}. Convert it to "
            f"numbers; pandas.read_csv has thousands=, decimal= and na_values= for that. {override}"
        )
    if len(numeric) > max(2, len(others)):
        odd = np.isin(column.values, [code for code, level in enumerate(column.levels) if level in others])
        if odd.sum() <= len(odd) / 50:
            warn(
                f"{column} holds numbers, but for {listing(others, 3)} in {count(int(odd.sum()), 'row')}, so "
                f"every value is taken as a category. Convert it to numbers. {override}"
            )


def check_numbers(column: Column) -> None:
    """Warn of a value like -999 far from all the others, which would set the column's scale."""
    finite = column.values[np.isfinite(column.values)]
    for extreme in (finite.min(), finite.max()) if len(finite) else ():
        if not (_NINES.fullmatch(f"{extreme:.15g}") or abs(extreme) > 1e36):
            continue
        rest = finite[finite != extreme]
        if len(rest) and 0 < np.ptp(rest) < np.abs(rest - extreme).min() / (
            1 if abs(extreme) < 1e36 else 1e20
        ):
            warn(
                f"{column} is {extreme:.15g} in {count(len(finite) - len(rest), 'row')}, and otherwise from "
                f"{rest.min():g} to {rest.max():g}. If that is a code for no value, replace it with NaN."
            )
