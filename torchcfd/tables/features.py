"""A covariate's numeric columns: itself or its levels' indicators, and a flag for its missing values."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from torchcfd.support.records import storable
from torchcfd.tables.columns import Column

MANY_LEVELS = 16  # a factor with more has its indicators stored sparsely
SPARSE = 0.1  # a column is sparse if no larger share of it differs from zero


@storable("feature")
@dataclass(frozen=True)
class DenseFeature:
    """One numeric column over the data's rows and then the target's, with NaN where it is missing."""

    name: str
    source: Hashable
    values: np.ndarray
    level: str | None = None  # what it indicates, if it is an indicator
    constant: bool = False
    is_flag: bool = False  # for the missing values of its source

    def filled(self, rows: int) -> np.ndarray:
        if self.constant:
            return np.zeros_like(self.values)
        absent = np.isnan(self.values)
        if not absent.any():
            return self.values
        # A row without a level has only its flag set.
        return np.where(absent, np.nanmedian(self.values[:rows]) if self.level is None else 0.0, self.values)

    def nonzeros(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """The places at which the filled column is not zero, and its entries there."""
        values = self.filled(rows)
        places = np.flatnonzero(values)
        return places, values[places]


@storable("sparse feature")
@dataclass(frozen=True)
class SparseFeature:
    """As `DenseFeature`, for a column that is mostly zero. Only the rest of it is stored."""

    name: str
    source: Hashable
    length: int
    places: np.ndarray
    entries: np.ndarray
    absent: np.ndarray  # the places of its missing values
    level: str | None = None
    constant: bool = False
    is_flag: bool = False

    @property
    def values(self) -> np.ndarray:
        values = np.zeros(self.length)
        values[self.places] = self.entries
        values[self.absent] = np.nan
        return values

    def filled(self, rows: int) -> np.ndarray:
        values = np.zeros(self.length)
        places, entries = self.nonzeros(rows)
        values[places] = entries
        return values

    def nonzeros(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        kept = slice(0 if self.constant else None)
        return self.places[kept], self.entries[kept]


Feature = DenseFeature | SparseFeature


def features_of(column: Column, rows: int) -> list[Feature]:
    name = column.name
    absent = np.isnan(column.values)
    features = _indicators(column, absent) if column.levels else [_number(column, absent, rows)]
    if absent.any():
        constant = is_constant(absent[:rows].astype(float))
        features.append(
            DenseFeature(f"{name} (missing)", name, absent.astype(float), "(missing)", constant, True)
        )
    return features


def _number(column: Column, absent: np.ndarray, rows: int) -> Feature:
    name = column.name
    values = column.values
    constant = is_constant(values[:rows][~absent[:rows]])
    if absent.any() or np.count_nonzero(values) > SPARSE * len(values):
        return DenseFeature(str(name), name, values, constant=constant)
    places = np.flatnonzero(values)
    return SparseFeature(str(name), name, len(values), places, values[places], places[:0], constant=constant)


def _indicators(column: Column, absent: np.ndarray) -> list[Feature]:
    name = column.name
    codes = column.values
    if len(column.levels) <= MANY_LEVELS:
        is_only = len(column.levels) == 1
        return [
            DenseFeature(
                f"{name}={level}", name, np.where(absent, np.nan, codes == code), str(level), is_only
            )
            for code, level in enumerate(column.levels)
        ]
    order = np.argsort(codes, kind="stable")
    by_level = np.split(order, np.searchsorted(codes[order], np.arange(1, len(column.levels) + 1)))
    missing = np.flatnonzero(absent)
    return [
        SparseFeature(f"{name}={level}", name, len(codes), places, np.ones(len(places)), missing, str(level))
        for level, places in zip(column.levels, by_level, strict=False)
    ]


def is_constant(values: np.ndarray) -> bool:
    """Values that differ only by rounding are constant too, or scaling would blow the rounding up."""
    if not len(values):
        return True
    low = values.min()
    high = values.max()
    return bool(high / 2 - low / 2 <= 2 * np.finfo(float).eps * max(abs(low), abs(high)))
