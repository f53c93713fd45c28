"""One column of any table, read into one form."""

import datetime
import decimal
import numbers
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import torch

from torchcfd.checks.arrays import is_pandas, refuse_sparse
from torchcfd.checks.suspects import Show, plain
from torchcfd.support.records import storable
from torchcfd.support.words import count, listing

# What a missing value turns into when a column is converted to text.
_BLANKS = frozenset({"", "nan", "NaN", "<NA>", "NaT"})
# Colour codes, control characters other than white space, soft hyphens, and marks of no width.
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1b\x7f\xad\u200b\u200e\u200f\u2060\ufeff]")
_TRUTH_OF = {"no": False, "false": False, "yes": True, "true": True}
_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)


@storable("column")
@dataclass(frozen=True)
class Column:
    """Values as float64, with NaN where they are missing.

    Times are in days. For "text" and for a declared "category", the values index `levels`.
    """

    name: Hashable
    role: str
    kind: Literal["number", "boolean", "time", "text", "category"]
    values: np.ndarray
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    others: tuple[Any, ...] = ()  # levels that only a second table has; their codes follow those of `levels`
    originals: np.ndarray | None = None  # the exact times or huge integers, which float64 would round

    def __str__(self) -> str:
        return self.role if self.name == self.role else f"The {self.role} {self.name!r}"

    @property
    def has_levels(self) -> bool:
        return self.kind in ("text", "category")

    @property
    def truths(self) -> list[bool] | None:
        """What each level means, if all are Yes or No, or True or False, in any letter case."""
        truths = [truth_of(level) for level in self.levels]
        return None if not truths or None in truths else [bool(truth) for truth in truths]

    def as_boolean(self) -> "Column":
        """The booleans that the levels stand for. Any other column is returned as it is."""
        if (truths := self.truths) is None:
            return self
        lookup = np.array([*truths, np.nan], dtype=float)
        return Column(self.name, self.role, "boolean", lookup[np.nan_to_num(self.values, nan=-1).astype(int)])

    def as_yes_or_no(self) -> "Column":
        """With No before Yes, and each under its most common spelling. A declared order is kept."""
        if (truths := self.truths) is None or self.ordered:
            return self
        counts = np.bincount(self.values[np.isfinite(self.values)].astype(int), minlength=len(truths))
        spellings = {truths[code]: self.levels[code] for code in np.argsort(counts, kind="stable")}
        column = self.as_boolean().as_category()
        return replace(column, levels=tuple(spellings[truth] for truth in column.levels))

    def decoded(self) -> np.ndarray:
        """The values, with any levels in place of their codes."""
        if not self.has_levels:
            return self.values
        lookup = np.array([*self.levels, *self.others, np.nan], dtype=object)
        return lookup[np.nan_to_num(self.values, nan=-1).astype(int)]

    def take(self, rows: np.ndarray | slice) -> "Column":
        """Keep some rows, and the levels that occur in them."""
        values = self.values[rows]
        if not self.has_levels:
            originals = None if self.originals is None else self.originals[rows]
            return replace(self, values=values, originals=originals)
        used, codes = _factorize(values)
        return replace(self, values=codes, levels=tuple(self.levels[int(code)] for code in used))

    def as_category(self) -> "Column":
        if self.has_levels:
            return replace(self, kind="category")
        if self.kind == "number" and self.originals is not None:
            present = np.isfinite(self.values)
            codes = np.full(len(self.values), np.nan)
            used, codes[present] = np.unique(self.originals[present], return_inverse=True)
            return Column(self.name, self.role, "category", codes, tuple(used.tolist()), True)
        used, codes = _factorize(self.values)
        levels = tuple(bool(v) if self.kind == "boolean" else _plain(v) for v in used.tolist())
        return Column(self.name, self.role, "category", codes, levels, True)

    def as_labels(self) -> "Column":
        """As `as_category`, but times keep the form that the user gave them, and do not become days."""
        column = self.as_category()
        if self.kind != "time" or self.originals is None:
            return column
        first = np.unique(column.values, return_index=True)[1][: len(column.levels)]
        return replace(column, levels=tuple(_python(item) for item in self.originals[first]))

    @property
    def show(self) -> Show:
        """How to write a value."""
        if self.kind != "time":
            return (lambda value: str(bool(value))) if self.kind == "boolean" else plain
        first = np.isfinite(self.values[: None if self.originals is None else len(self.originals)]).argmax()
        some = None if self.originals is None else _python(self.originals[first])
        if isinstance(some, datetime.timedelta | datetime.time):
            return lambda days: f"{days:g} days"
        return lambda days: str(np.datetime64(int(days // 1), "D"))

    def require_complete(self, remedy: str) -> None:
        absent = int(np.isnan(self.values).sum())
        infinite = int(np.isinf(self.values).sum())
        if absent or infinite:
            counts = {"missing": absent, "infinite": infinite}
            faults = [count(number, f"{word} value") for word, number in counts.items() if number]
            kinds = " (NaN, None, NA or blank)" if absent else ""
            faults[0] += kinds
            raise ValueError(f"{self} has {' and '.join(faults)} in {len(self.values):,} rows. {remedy}")

    def complete_numbers(self, remedy: str = "") -> np.ndarray:
        """Return the values of a column that must hold a finite number in every row."""
        if self.truths is not None:
            return self.as_boolean().complete_numbers(remedy)
        values = self.values
        if self.has_levels and self.levels:
            if not all(isinstance(level, numbers.Real) for level in self.levels):
                examples = listing(sorted(self.levels, key=is_numeral), 3)
                raise ValueError(
                    f"{self} must hold numbers, but holds text such as {examples}. Convert it to numbers, or "
                    "to booleans by comparing it with one value."
                )
            values = np.array(self.levels, dtype=float)[np.nan_to_num(values).astype(int)] + 0 * values
        replace(self, values=values).require_complete(
            f"Drop those rows or fill them in, before balancing.{remedy}"
        )
        return values


def truth_of(label: Any) -> bool | None:
    """What a word such as "Yes" or "FALSE" means, or None for anything else."""
    return _TRUTH_OF.get(label.strip().casefold()) if isinstance(label, str) else None


def _python(item: Any) -> Any:
    is_time = isinstance(item, np.datetime64 | np.timedelta64)
    return item.astype(f"{item.dtype.kind}8[us]").item() if is_time else item


def in_days(label: Any) -> float | None:
    """Convert a time, or a date written as text, to days as `Column` holds them. Otherwise return None."""
    try:
        label = np.datetime64(label) if isinstance(label, str) else label
        value = _clean(Column("", "", "time", np.empty(0)), label)
    except (TypeError, ValueError):
        return None
    return value / _DAY if isinstance(value, datetime.timedelta) else None


def is_numeral(level: Any) -> bool:
    """Whether a level is a plain number. Messages sort by this, to show the other levels first."""
    return bool(re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+([eE][-+]?[0-9]+)?", str(level)))


def as_array(values: Any) -> Any:
    """Turn tensors and plain sequences into arrays. A Series stays as it is, since it knows its own type."""
    if isinstance(values, torch.Tensor):
        refuse_sparse(values, "A tensor of values")
        values = values.detach().cpu()
        return (values.double() if values.is_floating_point() else values).numpy()
    if hasattr(values, "toarray"):  # sparse; refused only if the column is used
        return values
    if isinstance(values, np.ndarray):
        return np.asarray(values) if isinstance(values, np.matrix) else values
    if type(values).__module__.startswith("pandas") and not hasattr(values, "iloc"):
        return np.asarray(values) if values.ndim != 1 else _Positional(values)
    if hasattr(values, "iloc") and values.shape[1:] == (1,):
        return values.iloc[:, 0]  # with its index
    if is_pandas(values, "DataFrame") or hasattr(values, "get_columns"):
        return values  # with its names
    if hasattr(values, "columns") or hasattr(values, "to_pylist"):
        return np.asarray(values)
    if hasattr(values, "dtype") and hasattr(values, "to_list"):
        return values
    try:
        array = np.asarray(values)
    except ValueError:  # ragged; refused only if the column is used
        return np.fromiter(values, dtype=object)
    # NumPy would turn the NaN, or the numbers, in a list of strings into text.
    return np.asarray(values, dtype=object) if array.dtype.kind in "US" else array


def as_matrix(values: Any) -> np.ndarray | None:
    """Return a column of vectors of one length, such as embeddings, as (rows, length); otherwise None."""
    values = np.asarray(values) if hasattr(values, "columns") and len(values.shape) == 2 else values
    if isinstance(values, np.ndarray) and values.ndim != 1:
        return values if values.ndim == 2 else None
    values = values.series if isinstance(values, _Positional) else values
    if hasattr(values, "to_pylist"):
        values = values.to_numpy()
    try:
        holds_vectors = np.ndim(next(iter(values))) == 1
        return np.array([np.asarray(row) for row in values], float) if holds_vectors else None
    except (TypeError, ValueError):  # ragged, or not numbers: reading it as one column says so
        return None


@storable("pandas array")
class _Positional:
    """A pandas array or Index: typed like a Series, but with no index to align on."""

    def __init__(self, values: Any) -> None:
        import pandas as pd

        self.series = pd.Series(values, copy=True)
        self.shape = self.series.shape

    def copy(self) -> "_Positional":
        return self  # the constructor has copied the values already

    def __len__(self) -> int:
        return len(self.series)


def read_column(values: Any, name: Hashable, role: str) -> Column:
    blank = Column(name, role, "number", np.empty(0))
    if isinstance(values, _Positional):
        values = values.series
    if isinstance(values, np.ma.MaskedArray):
        column = _from_array(blank, values.data)
        return replace(column, values=np.where(np.ma.getmaskarray(values), np.nan, column.values))
    if isinstance(getattr(values, "dtype", None), np.dtype) or hasattr(values, "sparse"):
        return _from_array(blank, np.asarray(values))
    return _from_series(blank, values)


def _from_series(blank: Column, values: Any) -> Column:
    import narwhals as nw

    series = nw.from_native(values, series_only=True)
    dtype = series.dtype
    if dtype.is_float() or dtype.is_integer():
        numeric = np.array(series.cast(nw.Float64).to_numpy(), dtype=float)
        if dtype.is_float() or not (np.abs(numeric) >= 2**53).any():
            return replace(blank, values=numeric)
    column = _from_objects(blank, series.to_list())
    if dtype not in (nw.Categorical, nw.Enum) or column.kind == "time":
        return column
    column = column.as_category()
    if (declared := _declared_order(values)) is None:
        return column
    order = [_trim(v) if isinstance(v, str) else v for v in declared]
    order = [v if v in column.levels else _label(v) for v in order]
    levels = tuple(level for level in dict.fromkeys(order) if level in column.levels)
    return replace(recode(column, levels), ordered=True)


def _declared_order(values: Any) -> list[Any] | None:
    """Return the categories of an ordered categorical. Each library keeps them in a place of its own."""
    dtype = values.dtype if hasattr(values, "dtype") else values.type
    if type(dtype).__name__ == "Enum" or (hasattr(dtype, "categories") and getattr(dtype, "ordered", False)):
        return list(dtype.categories)
    if not getattr(getattr(dtype, "pyarrow_dtype", dtype), "ordered", False):
        return None
    arrow = values.array.__arrow_array__() if hasattr(dtype, "pyarrow_dtype") else values
    return arrow.combine_chunks().dictionary.to_pylist()


def recode(column: Column, levels: tuple[Any, ...]) -> Column:
    """Make the values index `levels`, which must include all of the column's levels."""
    place = {level: float(code) for code, level in enumerate(levels)}
    codes = np.array([place[level] for level in column.levels] + [np.nan])
    return replace(column, values=codes[np.nan_to_num(column.values, nan=-1).astype(int)], levels=levels)


def _from_array(blank: Column, array: np.ndarray) -> Column:
    kind = array.dtype.kind
    if kind in "biuf":
        numeric = array.astype(float, copy=False)
        huge = array if kind in "iu" and (np.abs(numeric) >= 2**53).any() else None
        return replace(blank, kind="boolean" if kind == "b" else "number", values=numeric, originals=huge)
    if kind in "mM":
        span = array - np.datetime64(0, "D") if kind == "M" else array
        return replace(blank, kind="time", values=span / np.timedelta64(1, "D"), originals=array)
    return _from_objects(blank, array.tolist())


def _from_objects(blank: Column, items: list[Any]) -> Column:
    """Read Python objects. Each distinct value is looked at once."""
    code_of: dict[Any, int] = {}
    try:
        codes = np.array([code_of.setdefault(item, len(code_of)) for item in items], dtype=int)
    except TypeError:
        odd = next((item for item in items if not isinstance(item, Hashable)), items[0])
        raise _unusable(blank, odd) from None
    distinct = [_clean(blank, item) for item in code_of]
    present = [item for item in distinct if item is not None]
    kinds: dict[Any, Any] = {"number": (bool, float), "time": (datetime.timedelta,)}
    if present and all(isinstance(item, bool) for item in present):
        kinds = {"boolean": (bool,)}
    for kind, types in kinds.items():
        if all(isinstance(item, types) for item in present):
            numeric = [np.nan if v is None else v / _DAY if kind == "time" else v for v in distinct]
            huge = (isinstance(item, numbers.Integral) and abs(int(item)) >= 2**53 for item in code_of)
            kept = kind == "time" or any(huge)
            originals = np.fromiter(code_of, dtype=object)[codes] if kept else None
            return replace(blank, kind=kind, values=np.array(numeric, float)[codes], originals=originals)
    labels = [None if item is None else _label(item) for item in distinct]
    levels = tuple(sorted({label for label in labels if label is not None}))
    place = {level: code for code, level in enumerate(levels)}
    values = np.array([np.nan if label is None else place[label] for label in labels], dtype=float)
    return replace(blank, kind="text", values=values[codes], levels=levels)


def _clean(blank: Column, item: Any) -> Any:
    """Return None for a missing value, or else a bool, float, timedelta or str."""
    if isinstance(item, bytes):
        item = item.decode(errors="backslashreplace")
    if isinstance(item, str):
        item = _trim(item)
        return None if item in _BLANKS else item
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return None
    if isinstance(item, np.datetime64 | np.timedelta64):
        return _clean(blank, _python(item))
    if isinstance(item, bool | np.bool_):
        return bool(item)
    if isinstance(item, numbers.Real | decimal.Decimal):
        return None if item != item else float(item)
    if type(item).__name__ == "Period":
        item = item.start_time
    if isinstance(item, datetime.time):
        item = datetime.datetime.combine(_EPOCH, item)
    if isinstance(item, datetime.datetime):
        return item.replace(tzinfo=None) - (item.utcoffset() or 0 * _DAY) - _EPOCH
    if isinstance(item, datetime.date):
        return item - _EPOCH.date()
    if isinstance(item, datetime.timedelta):
        return item
    if isinstance(item, numbers.Complex | tuple | frozenset | torch.Tensor):
        raise _unusable(blank, item)
    return str(item)  # intervals from pandas.cut, members of an enum


def _unusable(column: Column, item: Any) -> TypeError:
    return TypeError(
        f"{column} holds values of type {type(item).__name__}, such as {repr(item)[:40]}. Each row needs one "
        "real number, string or boolean: split or convert the column."
    )


def _trim(text: str) -> str:
    """Normalise white space and Unicode, and remove invisible characters."""
    return unicodedata.normalize("NFC", " ".join(_INVISIBLE.sub("", text).split()))


def _plain(value: float) -> float | int:
    return int(value) if value.is_integer() and abs(value) < 2**53 else value


def _label(item: Any) -> str:
    return str(_plain(item) if isinstance(item, float) else item)


def _factorize(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    present = np.isfinite(values)
    used = np.unique(values[present])
    return used, np.where(present, np.searchsorted(used, values), np.nan)
