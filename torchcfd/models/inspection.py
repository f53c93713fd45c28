"""The checks that `estimate` makes on its table, for the rows that a model is fitted to."""

from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import Variable, find_gaps, warn_of_gaps
from torchcfd.checks.roles import warn_of_second_roles
from torchcfd.checks.suspects import inspect_covariates


def array_variables(points: Tensor) -> list[Variable]:
    """The columns of an array, after a look for suspicious values. A table's reader does that itself."""
    columns = on_host(points.cpu().double())
    names = [f"x[:, {j}]" for j in range(columns.shape[1])]
    inspect_covariates(names, columns)
    return [Variable(name, column) for name, column in zip(names, columns.T, strict=True)]


def inspect_outcome(variables: list[Variable], y: np.ndarray, z: np.ndarray) -> None:
    covariates = [(variable.name, variable.values) for variable in variables]
    warn_of_second_roles({"y": y}, covariates, {"treatment": z})


def inspect_overlap(variables: list[Variable], group: np.ndarray, labels: tuple[Any, ...]) -> None:
    gaps = find_gaps(variables, group, np.full(len(group), 1 / len(group)), None)
    remedy = "The effects that the model predicts there are extrapolations."
    warn_of_gaps(gaps, [f"The group z = {label!r}" for label in labels], remedy)
