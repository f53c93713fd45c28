"""A private copy of the user's table: finding its columns, and returning values in its library's types."""

import os
import sys
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from torchcfd.checks.arrays import by_index, column_order, is_pandas, refuse_sparse
from torchcfd.support.records import storable
from torchcfd.support.words import listing, nearest
from torchcfd.tables.columns import Column, as_array, as_matrix, read_column


def is_name(value: object) -> bool:
    """Tell a column's name from its values."""
    return isinstance(value, str | int | np.integer | tuple) and not isinstance(value, bool)


def name_list(names: Any, argument: str) -> list[Hashable]:
    """Turn one column name, or any collection of them, into a list."""
    if names is None:
        return []
    if isinstance(names, str | int | np.integer):
        return [names]
    if not isinstance(names, Iterable):
        raise TypeError(f"{argument} must be a column name or a list of them, got {names!r}.")
    listed = sorted(names, key=str) if isinstance(names, set | frozenset) else list(names)
    for name in listed:
        if type(name).__name__ in ("Expr", "Selector"):
            raise TypeError(f"{argument} takes the names of columns, not expressions such as {name}.")
        if not isinstance(name, Hashable) or is_pandas(names, "DataFrame"):
            raise TypeError(
                f"{argument} takes the names of columns, not their values: got a {type(names).__name__} of "
                "values. Put them in the table, and list their names."
            )
    return [name.item() if isinstance(name, np.generic) else name for name in listed]


@storable("table")
class Table:
    """A snapshot of a pandas, polars or Arrow table, a dict of arrays, or a structured array.

    Outcomes are named only later, so every column is kept, though none is read until it is asked for.
    Memory is shared with the user's table wherever its library copies on write.
    """

    def __init__(self, data: Any, argument: str = "data") -> None:
        self.argument = argument
        self.index: Any = None
        self._polars = False
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = {name: data[name] for name in data.dtype.names}
        if is_pandas(data, "DataFrame"):
            self._data = data.copy(deep=not _pandas_copies_on_write())
            self.index = self._data.index
            self.names = list(data.columns)
            self.rows = len(data)
        elif isinstance(data, Mapping):
            self._from_mapping(data)
        else:
            self._from_frame(data)
        if not self.rows or not self.names:
            raise ValueError(f"{argument} is empty: it has {self.rows} rows and {len(self.names)} columns.")

    def _from_mapping(self, data: Mapping[Hashable, Any]) -> None:
        self._data = {name: _snapshot(as_array(values)) for name, values in data.items()}
        self.names = list(self._data)
        lengths = {name: values.shape[0] for name, values in self._data.items() if values.shape}
        if len(set(lengths.values())) > 1:
            first, *others = lengths
            odd = next(name for name in others if lengths[name] != lengths[first])
            raise ValueError(
                f"The columns of {self.argument} differ in length: {first!r} has {lengths[first]} rows and "
                f"{odd!r} has {lengths[odd]}. Give every column one value per row."
            )
        if self.names and not lengths:
            raise ValueError(
                f"{self.argument} needs an array of values for each column, but {self.names[0]!r} holds one "
                f"{type(data[self.names[0]]).__name__}. Give the rows themselves, and no summary of them."
            )
        self.rows = max(lengths.values(), default=0)
        series = [values for values in self._data.values() if is_pandas(values, "Series", "DataFrame")]
        self.index = series[0].index if series else None

    def _from_frame(self, data: Any) -> None:
        import narwhals as nw

        if hasattr(data, "toarray"):
            raise TypeError(
                f"{self.argument} is a sparse matrix. Make it dense with .toarray(), and put it in a dict "
                "beside the treatment."
            )
        frame = nw.from_native(data, pass_through=True)
        if isinstance(frame, nw.LazyFrame):
            frame = frame.collect()
        if not isinstance(frame, nw.DataFrame):
            is_path = isinstance(data, str | os.PathLike)
            remedy = "Read the file with pandas or polars" if is_path else "Put its rows in one of those"
            raise TypeError(
                f"{self.argument} must be a pandas or polars DataFrame or a dict of arrays, got "
                f"{type(data).__name__}. {remedy} first."
            )
        self.names = list(frame.columns)
        self.rows = len(frame)
        self._data = (frame if frame.implementation.is_pyarrow() else frame.clone()).to_native()
        self._polars = frame.implementation.is_polars()

    def check_name(self, name: Any, role: str) -> None:
        if not isinstance(name, Hashable) or getattr(name, "ndim", 0) > 0:
            raise TypeError(
                f"The {role} must be the name of a column of {self.argument}, got a {type(name).__name__}."
            )
        count = self.names.count(name)
        if count > 1:
            raise ValueError(
                f"{self.argument} has {count} columns named {name!r}. Rename or drop all but one."
            )
        if count == 0:
            late = " To use a column made after balancing, pass its values." if role == "outcome" else ""
            raise ValueError(
                f"The {role} {name!r} is not a column of {self.argument}. {self._suggest(name)}{late}"
            )

    def _suggest(self, name: Hashable) -> str:
        if self.index is not None and name is not None and name in self.index.names:
            return "It is the index: call reset_index() first."
        if len(self.names) == 1 and any(mark in str(self.names[0]) for mark in ",;\t|"):
            return f"Its only column is {self.names[0]!r}: read the file again with the right separator."
        hint = nearest(name, self.names)
        unnamed = [other for other in self.names if str(other).startswith(("Unnamed: ", "_duplicated_"))]
        if not hint and 2 * len(unnamed) >= len(self.names):
            hint = "Many columns have no name: if the file has lines above its header, skip them. "
        if isinstance(name, str) and ("~" in name or not hint and any(mark in name for mark in "+,")):
            hint = "Give the treatment's name and a list of the covariates' names, not a formula. "
        return f"{hint}Its columns are {listing(self.names)}."

    def column(self, name: Any, role: str) -> Column:
        self.check_name(name, role)
        return self._read(self._data[name], name, role)

    def columns(self, name: Hashable, role: str, like: "Table | None" = None) -> list[Column]:
        """Read one column, or each column of a matrix in a dict or of a column of vectors.

        The columns of a frame come in the order that they have in the table `like`.
        """
        self.check_name(name, role)
        subject = f"The {role} {name!r}"
        refuse_sparse(self._data[name], subject)
        values = by_index(self._data[name], self.index, subject, self.argument)
        matrix = as_matrix(values)
        if matrix is not None and like is not None:
            matrix = matrix[:, column_order(values, like._data[name], subject, like.argument)]
        if matrix is None or matrix.shape[1] < 2:
            return [self._read(values if matrix is None else matrix, name, role)]
        return [self._read(matrix[:, j], f"{name}[{j}]", role) for j in range(matrix.shape[1])]

    def named_or_given(self, value: Any, role: str) -> Column:
        """Read a column by its name, or from values with one for each row."""
        if is_name(value) and (value in self.names or not isinstance(value, tuple)):
            return self.column(value, role)
        name = getattr(value, "name", None)
        return self._read(as_array(value), role if name in (None, "") else name, role)

    def _read(self, values: Any, name: Hashable, role: str) -> Column:
        subject = f"The {role}" if name == role else f"The {role} {name!r}"
        refuse_sparse(values, subject)
        shape = tuple(np.shape(values) if not hasattr(values, "to_pylist") else [len(values)])
        if shape not in ((self.rows,), (self.rows, 1)):
            raise ValueError(
                f"{subject} has shape {shape}, but {self.argument} has {self.rows} rows. "
                "Give one value per row."
            )
        values = values[:, 0] if len(shape) == 2 else by_index(values, self.index, subject, self.argument)
        return read_column(values, name, role)

    def series(self, values: np.ndarray, name: str) -> Any:
        """Return a copy of `values` as the kind of column that the user's table holds."""
        if self.index is not None:
            return sys.modules["pandas"].Series(values.copy(), index=self.index.copy(), name=name)
        if self._polars:
            return sys.modules["polars"].Series(name, values.copy())
        return values.copy()


def _pandas_copies_on_write() -> bool:
    pandas = sys.modules["pandas"]
    major = int(pandas.__version__.split(".")[0])
    return major >= 3 or getattr(pandas.options.mode, "copy_on_write", 0) is True


def _snapshot(values: Any) -> Any:
    return values.clone() if hasattr(values, "clone") else values.copy()
