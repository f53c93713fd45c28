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


class Settings(NamedTuple):
    estimand: str
    focal: float | None
    three_way: bool
    ridge: Ridge
    max_weight: float | None
    solver: str
    backend: str
    tol: float | None
    max_iter: int | None
    rank: int | None
    distributed: Any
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


def check(settings: Settings) -> None:
    estimand, focal, three_way, ridge, max_weight, solver, backend, tol, max_iter, rank = settings[:10]
    choose("estimand", estimand, ESTIMANDS)
    if focal is not None and not isinstance(focal, (int, float, Real)):
        raise TypeError(f"focal must be one of z's labels, a number, but got {focal!r}.")
    if three_way not in (True, False):
        raise TypeError(f"three_way must be True or False, but got {three_way!r}.")
    if isinstance(ridge, Tensor):
        if ridge.numel() != 1:
            raise ValueError(f"ridge must be a single number, but has shape {tuple(ridge.shape)}.")
    elif ridge != "paper" and not (is_number(ridge) and 0 <= ridge < math.inf):  # type: ignore[operator]
        raise ValueError(f"ridge must be a non-negative number, a tensor or 'paper', but got {ridge!r}.")
    if max_weight is not None and not (is_number(max_weight) and max_weight >= 1):
        raise ValueError(
            f"max_weight must be at least 1, but got {max_weight!r}. Each group's weights have mean one, "
            "so no weights can satisfy a lower bound than that."
        )
    if tol is not None:
        as_positive("tol", tol)
    for name, number in (("max_iter", max_iter), ("rank", rank)):
        if number is not None:
            as_count(name, number, 1)
    check_solver(solver)
    if settings[11:] != (False, None, 0.0):
        _check_dose_and_moments(settings)
    check_backend(backend)
    if rank is not None and solver != "low_rank":
        raise ValueError(f"rank={rank} applies only to solver='low_rank', but solver is {solver!r}.")
