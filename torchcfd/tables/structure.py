"""Columns that give a study its structure: a dose, strata, clusters, and who has an outcome."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.checks.arrays import headers, is_pandas
from torchcfd.checks.suspects import inspect_numbers
from torchcfd.support.records import storable
from torchcfd.support.words import listing
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import TableRows, stack
from torchcfd.tables.groups import Groups
from torchcfd.tables.table import Table, is_name


def read_dose(sample: TableRows, name: Any) -> Column:
    column = sample.table.column(name, "treatment").take(sample.kept)
    column = replace(column, kind="number", values=column.complete_numbers(), levels=())
    if len(values := np.unique(column.values)) < 3:
        raise ValueError(
            f"{column} has only the values {listing(values.tolist())}, so it is no dose. Leave "
            "continuous=True out."
        )
    inspect_numbers(str(column), column.values, scaled=True)
    return column


def read_amount(sample: TableRows, name: Any) -> Column | None:
    """A treatment that an instrument moves, if it is a number with more than two values."""
    column = sample.table.column(name, "treatment").take(sample.kept)
    if column.kind != "number" or len(np.unique(column.values[np.isfinite(column.values)])) < 3:
        return None
    inspect_numbers(str(column), column.complete_numbers(), scaled=False)
    return column


def _labels(sample: TableRows, value: Any, role: str) -> Column:
    column = sample.table.named_or_given(value, role).take(sample.kept)
    column.require_complete("Fill them in, or drop those rows.")
    return column.as_labels()


def _are_names(value: Any, table: Table) -> bool:
    """Tell a list of column names from the values of one column."""
    if isinstance(value, tuple) and all(map(is_name, value)) and value in table.names:
        return False  # one name with several levels
    is_sequence = isinstance(value, list | tuple) or is_pandas(value, "Index")
    return is_sequence and 0 < len(value) < table.rows and all(map(is_name, value))


def read_clusters(sample: TableRows, cluster: Any) -> list[Column]:
    """A column of labels for each way in which the rows are clustered."""
    table = sample.table
    if cluster is None:
        return []
    if (names := headers(cluster)) is not None:
        ways = [cluster[name] for name in names]
    elif len(getattr(cluster, "shape", ())) == 2:
        ways = list(cluster.T)
    else:
        is_short = isinstance(cluster, list | tuple) and 0 < len(cluster) < table.rows
        are_columns = is_short and all(np.shape(way) == (table.rows,) for way in cluster)
        ways = list(cluster) if are_columns or _are_names(cluster, table) else [cluster]
    return [_labels(sample, way, "cluster") for way in ways]


def read_observed(sample: TableRows, observed: Any) -> np.ndarray:
    """Mark the rows where the column has a value. If it is complete and binary, mark those where it is 1."""
    values = sample.table.named_or_given(observed, "observed").take(sample.kept).as_boolean().as_category()
    if np.isnan(values.values).any() or not set(values.levels) <= {0, 1}:
        return ~np.isnan(values.values)
    return np.array(values.levels, bool)[values.values.astype(int)]


@storable("strata")
@dataclass(frozen=True)
class Strata:
    """The combinations of some columns' levels that occur, in sorted order."""

    columns: tuple[str, ...]
    labels: tuple[tuple[Any, ...], ...]
    codes: np.ndarray  # over the rows, and then any of a target

    @classmethod
    def read(cls, sample: TableRows, target: TableRows | None, by: Any) -> "Strata":
        by_column = []
        for each in by if _are_names(by, sample.table) else [by]:
            column = _labels(sample, each, "by")
            if target is not None:
                if not is_name(each):
                    raise ValueError("With target=, by must name a column that both tables have.")
                column = stack(column, _labels(target, each, "by"), "target")
            labels = tuple((level,) for level in (*column.levels, *column.others))
            by_column.append(cls((str(column.name),), labels, column.values.astype(np.int64)))
        return by_column[0].crossed(*by_column[1:])

    def crossed(self, *others: "Strata") -> "Strata":
        parts = self, *others
        combinations, codes = np.unique(
            np.stack([each.codes for each in parts], 1), axis=0, return_inverse=True
        )
        labels = tuple(
            sum((each.labels[code] for each, code in zip(parts, row, strict=True)), ())
            for row in combinations
        )
        return Strata(sum((each.columns for each in parts), ()), labels, codes.ravel())

    def holds(self, other: "Strata") -> bool:
        """Whether each of these strata lies inside one of the `other` strata."""
        return len(self.crossed(other).labels) == len(self.labels)

    @property
    def name(self) -> str:
        return ", ".join(self.columns)

    @property
    def levels(self) -> tuple[Any, ...]:
        return tuple(label[0] if len(label) == 1 else label for label in self.labels)

    @property
    def descriptions(self) -> tuple[str, ...]:
        pairs = (zip(self.columns, label, strict=True) for label in self.labels)
        return tuple(" and ".join(f"{name} = {value}" for name, value in each) for each in pairs)


def check_cells(groups: Groups, strata: Strata | None, observed: np.ndarray | None, has_target: bool) -> None:
    """Every group needs rows with an outcome in every stratum, and so does a target."""
    rows = len(groups.codes)
    codes = np.zeros(rows, int) if strata is None else strata.codes
    names = ("",) if strata is None else strata.descriptions
    for counted, what in ((1, "no rows"), (1 if observed is None else observed, "no row with an outcome")):
        counts = np.zeros((len(names), len(groups)))
        np.add.at(counts, (codes[:rows], groups.codes), counted)
        if len(lacking := np.argwhere(counts == 0)):
            cells = [groups.describe(g) + f" where {names[s]}" * (strata is not None) for s, g in lacking]
            remedy = (
                "Merge each such stratum with another, or drop its rows." if strata else "Drop that group."
            )
            raise ValueError(
                f"There {'are' if what == 'no rows' else 'is'} {what} of {listing(cells, 6, str)}, so "
                f"nothing can be weighted there. {remedy}"
            )
    if has_target and strata is not None and len(absent := np.setdiff1d(codes[:rows], codes[rows:])):
        raise ValueError(
            f"The target has no rows where {listing([names[s] for s in absent], 6, str)}. Drop those rows "
            "from data."
        )
