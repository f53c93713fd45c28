"""The layer's options, and the checks on them."""

import math
from numbers import Real
from typing import Any, NamedTuple

from torch import Tensor

from torchcfd.checks.arguments import ESTIMANDS, as_count, as_positive, check_range, is_number
from torchcfd.operators.backends.choice import check_backend
from torchcfd.solvers.choice import check_solver
from torchcfd.support.words import choose

Ridge = float | str | Tensor

# For each estimand whose target is one of two groups: that group's place in the order of the labels.
FOCAL_GROUP = {"att": 1, "atc": 0}


class Settings(NamedTuple):
    """The options of `CFDWeights` other than its kernel, with their defaults."""

    estimand: str = "ate"
    focal: float | None = None
    three_way: bool = True
    ridge: Ridge = 0.01
    max_weight: float | None = None
    solver: str = "auto"
    backend: str = "auto"
    tol: float | None = None
    max_iter: int | None = None
    rank: int | None = None
    distributed: Any = False
    continuous: bool = False
    moments: int | None = None
    moment_tolerance: float = 0.0

    @property
    def cap(self) -> float | None:
        return None if self.max_weight is None or self.max_weight == math.inf else float(self.max_weight)


def _check_dose_and_moments(settings: Settings) -> None:
    choose("continuous", settings.continuous, (True, False))
    if settings.continuous and (settings.estimand != "ate" or settings.focal is not None):
        raise ValueError(
            "With continuous=True there are no treated and no controls. Leave estimand and focal out; to "
            "weight toward another population, pass its rows as target."
        )
    if settings.moments is not None:
        as_count("moments", settings.moments, 0)
    check_range("moment_tolerance", settings.moment_tolerance, math.inf)
    if settings.moment_tolerance and not settings.moments:
        raise ValueError("moment_tolerance needs moments=, such as moments=1 to hold the means.")


def _check_static(settings: Settings) -> None:
    if settings.moments or settings.distributed is not False:
        raise ValueError(
            f"solver='static' cannot take {'moments' if settings.moments else 'distributed'}=, which needs "
            "values that only the device holds. Use solver='auto'."
        )
    if settings.backend not in ("auto", "static"):
        raise ValueError(
            f"solver='static' never waits for the device, but backend={settings.backend!r} does. Leave "
            "backend out."
        )


def check(settings: Settings) -> None:
    choose("estimand", settings.estimand, ESTIMANDS)
    if settings.focal is not None and not isinstance(settings.focal, (int, float, Real)):
        raise TypeError(f"focal must be one of z's labels, a number, but got {settings.focal!r}.")
    if settings.three_way not in (True, False):
        raise TypeError(f"three_way must be True or False, but got {settings.three_way!r}.")
    _check_ridge(settings.ridge)
    _check_max_weight(settings.max_weight)
    if settings.tol is not None:
        as_positive("tol", settings.tol)
    if settings.max_iter is not None:
        as_count("max_iter", settings.max_iter, 1)
    if settings.rank is not None:
        as_count("rank", settings.rank, 1)
    check_solver(settings.solver)
    _check_dose_and_moments(settings)
    check_backend(settings.backend)
    if settings.solver == "static":
        _check_static(settings)
    if settings.rank is not None and settings.solver != "low_rank":
        raise ValueError(
            f"rank={settings.rank} applies only to solver='low_rank', but solver is {settings.solver!r}."
        )


def _check_ridge(ridge: Ridge) -> None:
    if isinstance(ridge, Tensor):
        if ridge.numel() != 1:
            raise ValueError(f"ridge must be a single number, but has shape {tuple(ridge.shape)}.")
    elif ridge != "paper" and not (is_number(ridge) and 0 <= ridge < math.inf):  # type: ignore[operator]
        raise ValueError(f"ridge must be a non-negative number, a tensor or 'paper', but got {ridge!r}.")


def _check_max_weight(max_weight: float | None) -> None:
    if max_weight is not None and not (is_number(max_weight) and max_weight >= 1):
        raise ValueError(
            f"max_weight must be at least 1, but got {max_weight!r}. Each group's weights have mean one, "
            "so no weights can satisfy a lower bound than that."
        )
