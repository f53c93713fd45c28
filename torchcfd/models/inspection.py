"""The checks that `estimate` makes, for the rows that a model is fitted to."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import find_gaps, warn_of_gaps
from torchcfd.checks.roles import warn_of_second_roles
from torchcfd.checks.suspects import inspect_covariates
from torchcfd.checks.variables import Variable
from torchcfd.checks.weights import warn_of_wide_table
from torchcfd.inference.dose_overlap import warn_of_determined_dose
from torchcfd.inference.events import warn_of_few_events
from torchcfd.support.warnings import warn

_LEAST_STEPS = 100  # of single precision, in a standard deviation of a column


def array_variables(points: Tensor) -> list[Variable]:
    """The columns of an array, after a look for suspicious values. A table's reader does that itself."""
    columns = on_host(points.cpu().double())
    names = [f"x[:, {j}]" for j in range(columns.shape[1])]
    inspect_covariates(names, columns)
    return [Variable(name, column) for name, column in zip(names, columns.T, strict=True)]


def inspect_roles(
    variables: list[Variable], y: np.ndarray, z: np.ndarray, weights: np.ndarray | None
) -> None:
    covariates = [(variable.name, variable.values) for variable in variables]
    roles = {"treatment": z} | ({} if weights is None else {"sample_weight": weights})
    warn_of_second_roles({"y": y}, covariates, roles)


def inspect_rounding(points: Tensor) -> None:
    """An encoder gets its rows as they are, and mostly in single precision."""
    columns = points[:: max(1, len(points) // 512)].flatten(1).cpu().double()
    spread = columns.std(0)
    is_lost = (spread > 0) & (spread < _LEAST_STEPS * torch.finfo(torch.float32).eps * columns.abs().amax(0))
    if is_lost.any() and points.ndim == 2:
        warn(
            f"x[:, {int(is_lost.byte().argmax())}] varies so little beside its size that single precision "
            "loses most of that, and it reaches the encoder unscaled. Subtract its mean first."
        )


def inspect_predictions(
    variables: list[Variable],
    z: np.ndarray,
    labels: tuple[Any, ...] | None,
    y: np.ndarray,
    weights: np.ndarray | None,
) -> None:
    """What would make the model's predictions unreliable. With no `labels`, z is a dose.

    An average effect is checked again, for its own population.
    """
    warn_of_wide_table(len(variables), len(y))
    if labels is None:
        warn_of_few_events("y", y, "")
        warn_of_determined_dose(variables, z)
        return
    for code, label in enumerate(labels):
        warn_of_few_events("y", y[z == code], f" of group {label}")
    target = np.ones(len(z)) if weights is None else weights
    remedy = "The effects that the model predicts there are extrapolations."
    gaps = find_gaps(variables, z, target / target.sum(), None)
    warn_of_gaps(gaps, [f"The group z = {label!r}" for label in labels], remedy)
