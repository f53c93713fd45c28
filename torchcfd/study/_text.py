"""Telling categories from text that is something else: numbers, dates or identifiers."""

import re

from torchcfd._warnings import warn
from torchcfd.study._columns import Column
from torchcfd.study._display import listing

_DIGITS = r"(?:\d[\d.,'’ _]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_MONEY = r"[$€£¥₹]? ?"
_NUMBER = re.compile(rf"[-+−–('=\"]* ?{_MONEY}[-+−–(]?{_DIGITS} ?{_MONEY}[-%)\"]?")
_QUANTITY = re.compile(rf"(?:[A-Z]{{3}} |[<>~≤≥] ?)?{_NUMBER.pattern} ?(?:[^\W\d]|[/°]){{0,8}}")
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d\d?[- ][^\W\d]{3,9}[- ]\d\d(?:\d\d)?"
    r"|[^\W\d]{3,9} \d\d?, \d{4})(?:[T ]\d\d?:.*)?"
)
_NO_VALUE = re.compile(r"[-–—.?*]+|#.*|n[./]?a\.?|nan|null|none|nil|missing|unknown|[-+]?inf", re.IGNORECASE)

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
    # Two values balance alike as numbers and as categories, and "1", "2", "3+" can only be categories.
    only_numbers = len(numeric) > 1 and len(texts) > 2 and all(map(_NO_VALUE.fullmatch, others))
    if only_numbers or len(quantities) > max(_FEW_LEVELS, len(texts) / 2):
        examples = sorted(quantities, key=str.isdigit)
        stray = f", and also {listing(others, 3)}" if numeric and others else ""
        raise ValueError(
            f"{column} holds numbers as strings, such as {listing(examples, 3)}{stray}. Convert it to numbers; "
            f"pandas.read_csv has thousands=, decimal= and na_values= for that. {override}"
        )
