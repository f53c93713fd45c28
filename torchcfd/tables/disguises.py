"""Columns that are not what they seem: numbers, dates or identifiers as text, and one level spelt twice."""

import contextlib
import html
import re
import unicodedata

import numpy as np

from torchcfd.checks.suspects import warn_of_code_group
from torchcfd.support.warnings import warn
from torchcfd.support.words import count, listing
from torchcfd.tables.columns import Column, is_numeral

_DIGITS = r"(?:\d[\d.,'’ _]*|[.,]\d+)(?:[eE][-+]?\d+)?"
_MONEY = r"[$€£¥₹]? ?"
_NUMBER = re.compile(rf"[-+−–('=\"]* ?{_MONEY}[-+−–(]?{_DIGITS} ?{_MONEY}[-%)\"]?")
_QUANTITY = re.compile(rf"(?:[A-Z]{{3}} |[<>~≤≥] ?)?{_NUMBER.pattern} ?(?:[^\W\d]|[/°]){{0,8}}")
_DATE = re.compile(
    r"(?:\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2\d\d(?:\d\d)?|\d\d?[- ][^\W\d]{3,9}[- ]\d\d(?:\d\d)?"
    r"|[^\W\d]{3,9} \d\d?, \d{4})(?:[T ]\d\d?:.*)?"
)
_NO_VALUE = re.compile(r"[-–—.?*]+|#.*|n[./]?a\.?|nan|null|none|nil|missing|unknown|[-+]?inf", re.IGNORECASE)
_BLANK_MARK = re.compile(r"[-–—.?*]+|#\D.*|n[./]a\.?|na|nan|null|\(?missing\)?|-9+|9{3,}", re.IGNORECASE)
_NO_ANSWER = re.compile(r"unknown|refused|don.?t know|no answer|not (?:known|stated|recorded)", re.IGNORECASE)
# Marks that a reader skips. Between digits, and as a sign, they carry meaning.
_SKIPPED = re.compile(r"(?<!\d)[.,:]|[.,:](?!\d)|[;!'\"`‘’“”´。]|(?<=[^\W\d])[-_ ]+(?=\w)|(?<!\d) | (?!\d)")
_MARKUP = re.compile(r"</?[a-z]+ ?/?>|^(\*+|_+)(\w.*?)\1$")
_LOOK_ALIKE = str.maketrans("аеорсухіοаν‐‑‒–—−", "aeopcyxioav------")
_SHORT_FORMS = {"y": "yes", "true": "yes", "n": "no", "false": "no", "m": "male", "f": "female"}

_FEW_LEVELS = 10
_MANY_LEVELS = 100
_MOST_LEVELS = 1000
_MOST_CELLS = 200_000_000


def check_categories(column: Column, declared: bool, is_condensed: bool = False) -> None:
    """Refuse a column whose levels are not categories. It is `declared` if categorical= names it.

    Unless it `is_condensed`, its indicators must also fit in a dense matrix.
    """
    levels = len(column.levels)
    rows = len(column.values)
    override = "If its values really are categories, name it in categorical=."
    if not declared:
        if column.kind == "text" or levels > _MANY_LEVELS:
            _check_disguise(column, override)
        if levels > max(20, rows / 2) or levels > max(5, 0.9 * rows):
            raise ValueError(
                f"{column} has {levels:,} distinct values in {rows:,} rows, such as "
                f"{listing(column.levels, 3)}: it looks like an identifier. Leave it out. {override}"
            )
    if not is_condensed and levels > _MOST_LEVELS and (not declared or levels * rows > _MOST_CELLS):
        raise ValueError(
            f"{column} has {levels:,} levels, whose indicators would take {levels * rows * 8 / 1e6:,.0f} MB. "
            f"Leave it out if it is an identifier, or merge its rare levels. {'' if declared else override}"
        )
    if not declared:
        texts = [level for level in column.levels if isinstance(level, str)]
        _check_spellings(column, texts)
        _check_blanks(column, texts)


def _canonical(level: str) -> object:
    """A key for a level that ignores case, width, accents, punctuation and markup."""
    with contextlib.suppress(UnicodeError):
        level = level.encode("cp1252").decode()  # UTF-8 that was read as Windows text
    level = _MARKUP.sub(r"\2", html.unescape(level)).strip() or level
    letters = unicodedata.normalize("NFKD", level).casefold().translate(_LOOK_ALIKE)
    letters = re.sub("[\u0300-\u036f]", "", letters)
    key = _SKIPPED.sub("", letters) or level
    return float(key) if is_numeral(key) and key[0] != "0" and len(key) < 16 else _SHORT_FORMS.get(key, key)


def _check_spellings(column: Column, levels: list[str]) -> None:
    spellings: dict[object, str] = {}
    for level in levels:
        if (other := spellings.setdefault(_canonical(level), level)) != level:
            how = "case" if other.casefold() == level.casefold() else "spelling"
            warn(
                f"{column} has levels that differ only in {how}, such as {other!r} and {level!r}, and they "
                "are kept apart. Spell them alike, or name it in categorical=."
            )
            break


def _check_blanks(column: Column, levels: list[str]) -> None:
    """Warn of levels that mean a missing value. "Unknown" is harmless in a covariate, but not as a group."""
    marks = [level for level in levels if _BLANK_MARK.fullmatch(level)]
    rest = [level for level in levels if level not in marks]
    if "+" in rest or (len(rest) > 2 and all(re.fullmatch("[A-Z]{2}", level) for level in rest)):
        marks = [level for level in marks if level not in ("-", "NA")]  # a sign, or a region
    if column.role != "covariate":
        if (marks := marks + [level for level in rest if _NO_ANSWER.fullmatch(level)]) and len(levels) > 2:
            warn_of_code_group(str(column), listing(marks))
    elif marks and rest:
        warn(
            f"{column} has the level {listing(marks)}, which is balanced as any other. If it is a code for "
            "no value, replace it with NaN; otherwise name the column in categorical=."
        )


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
