"""Arrays, lists and data frames where a tensor is expected."""

import sys
from typing import Any

import numpy as np
from torch import Tensor, strided

from torchcfd.support.words import listing


def is_pandas(value: object, *kinds: str) -> bool:
    """Say whether this is one of pandas' `kinds`, without importing pandas for those who don't use it."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, kind) for kind in kinds))


def refuse_sparse(value: Any, name: str) -> None:
    is_sparse = value.layout != strided if isinstance(value, Tensor) else hasattr(value, "toarray")
    if is_sparse:
        remedy = ".to_dense()" if isinstance(value, Tensor) else ".toarray()"
        raise TypeError(f"{name} is sparse, and distances need every entry. Make it dense with {remedy}.")


def as_numbers(value: Any, name: str) -> np.ndarray:
    """Return a copy as an array of numbers, with NaN for all that is missing or masked."""
    refuse_sparse(value, name)
    if np.ma.is_masked(value):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.array(value, order="C")
        if array.dtype == object and not any(isinstance(item, str | bytes) for item in array.flat):
            absent = [item is None or type(item).__name__ == "NAType" for item in array.flat]
            array = np.where(np.reshape(absent, array.shape), np.nan, array).astype(float)
    except (TypeError, ValueError):  # ragged, or objects that are no numbers
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc" or (value is None):
        raise TypeError(
            f"{name} must be a tensor or an array of numbers, but got a {type(value).__name__} of other "
            "values. Encode them first; for a table, use torchcfd.balance or torchcfd.estimate."
        )
    return array.astype(np.int64) if array.dtype.kind == "u" and array.itemsize > 1 else array


def by_index(values: Any, index: Any, subject: str, owner: str) -> Any:
    """Put a pandas object in the order of `index`, which is the `owner`'s."""
    if not is_pandas(values, "Series", "DataFrame") or index is None or values.index.equals(index):
        return values
    if not (values.index.is_unique and index.is_unique and index.isin(values.index).all()):
        raise ValueError(
            f"{subject} has another index than {owner}, so its rows cannot be matched. Align it, "
            "or pass its .to_numpy() to match by position."
        )
    return values.reindex(index)


def paired(**arguments: Any) -> list[Any]:
    """Return arguments that have a value for each row, with pandas objects in the order of the first."""
    index = None
    owner = ""
    aligned = []
    for name, value in arguments.items():
        if value is not None and not isinstance(value, Tensor) and is_pandas(value, "Series", "DataFrame"):
            if index is None:
                index = value.index
                owner = name
            elif len(value) == len(index):  # otherwise the shapes are reported
                value = by_index(value, index, name, owner)
        aligned.append(value)
    return aligned


def headers(frame: Any) -> list[Any] | None:
    """The names of a pandas, polars or Arrow table's columns."""
    names = getattr(frame, "column_names", getattr(frame, "columns", None))
    return None if names is None else list(names)


def column_order(frame: Any, model: Any, subject: str, owner: str) -> list[int] | slice:
    """Where each column of `model` is in `frame`, if both have named columns and equally many."""
    if isinstance(frame, Tensor) or isinstance(model, Tensor):
        return slice(None)
    names = headers(frame)
    wanted = headers(model)
    if names is None or wanted is None or names == wanted or len(names) != len(wanted):
        return slice(None)
    if set(names) != set(wanted) or len(set(names)) < len(names):
        raise ValueError(
            f"{subject} has the columns {listing(names)}, but {owner} has {listing(wanted)}. Give them the "
            "same names, or pass .to_numpy() to match by position."
        )
    return [names.index(name) for name in wanted]


def like_columns(frame: Any, model: Any, name: str) -> Any:
    """Return a second sample with its columns in the order of `model`, which the user calls x."""
    order = column_order(frame, model, name, "x")
    return frame if isinstance(order, slice) else as_numbers(frame, name)[:, order]


def on_host(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy()
