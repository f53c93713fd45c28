"""Some of a panel's units as a `Study`, for the steps that `estimate` and `balance` take with one."""

import numpy as np

from torchcfd.tables.covariates import TableRows
from torchcfd.tables.features import Feature
from torchcfd.tables.groups import Groups, Roles
from torchcfd.tables.study import Study
from torchcfd.tables.table import Table


def rows_of(units: np.ndarray, weights: np.ndarray | None) -> TableRows:
    """`weights` are (U,)."""
    return TableRows(Table({"unit": units}), slice(None), None if weights is None else weights[units])


def study_of(
    rows: TableRows, groups: Groups, features: list[Feature], target: TableRows | None = None
) -> Study:
    return Study(rows, target, "ate", groups, Roles(None, None, ""), None, [], [], features)
