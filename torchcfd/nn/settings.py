"""The layer's options, and the checks on them."""

import math
from numbers import Integral, Real
from typing import Any, NamedTuple

from torch import Tensor

from torchcfd.operators.backends import check_backend
from torchcfd.solvers.choice import check_solver

Ridge = float | str | Tensor


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float, Real)) and not isinstance(value, bool)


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


def check(settings: Settings) -> None:
    estimand, focal, three_way, ridge, max_weight, solver, backend, tol, max_iter, rank, _ = settings
    if estimand not in ("ate", "att", "atc"):
        raise ValueError(f"estimand must be 'ate', 'att' or 'atc', but got {estimand!r}.")
    if focal is not None and not isinstance(focal, (int, float, Real)):
        raise TypeError(f"focal must be one of z's labels, a number, but got {focal!r}.")
    if three_way not in (True, False):
        raise TypeError(f"three_way must be True or False, but got {three_way!r}.")
    if isinstance(ridge, Tensor):
        if ridge.numel() != 1:
            raise ValueError(f"ridge must be a single number, but has shape {tuple(ridge.shape)}.")
    elif ridge != "paper" and not (_is_number(ridge) and 0 <= ridge < math.inf):  # type: ignore[operator]
        raise ValueError(f"ridge must be a non-negative number, a tensor or 'paper', but got {ridge!r}.")
    if max_weight is not None and not (_is_number(max_weight) and max_weight >= 1):
        raise ValueError(
            f"max_weight must be at least 1, but got {max_weight!r}. Each group's weights have mean one, "
            "so no weights can satisfy a lower bound than that."
        )
    if tol is not None and not (_is_number(tol) and 0 < tol < math.inf):
        raise ValueError(f"tol must be a positive number, but got {tol!r}.")
    for name, count in (("max_iter", max_iter), ("rank", rank)):
        if count is not None and not (
            _is_number(count) and isinstance(count, (int, Integral)) and count >= 1
        ):
            raise ValueError(f"{name} must be a positive integer, but got {count!r}.")
    check_solver(solver)
    check_backend(backend)
    if rank is not None and solver != "low_rank":
        raise ValueError(f"rank={rank} applies only to solver='low_rank', but solver is {solver!r}.")
