"""Checks of the arguments that the estimators share."""

import numbers
import secrets
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import as_numbers, refuse_sparse


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return finite real numbers as a tensor. A tensor must be on `device`; anything else is put there."""
    if not isinstance(value, Tensor):
        value = torch.as_tensor(as_numbers(value, name), device=device or "cpu")
    refuse_sparse(value, name)
    if device is not None and value.device != device:
        raise ValueError(
            f"{name} is on {value.device}, but the other tensors are on {device}. Move it there."
        )
    if value.is_complex():
        raise TypeError(f"{name} must be real; got {value.dtype}.")
    if bad := int((~value.isfinite()).sum()):
        raise ValueError(f"{name} has {bad} NaN or infinite value(s). Drop those rows or fill them in.")
    return value


def as_labels(z: Tensor) -> Tensor:
    if z.is_floating_point() and bool((fractional := z != z.round()).any()):
        raise ValueError(
            f"z must hold whole-number group labels; got {z[fractional][0].item():g}. "
            "Continuous treatments are not supported."
        )
    return z.long()


def check_not_negative(name: str, value: Tensor) -> None:
    if bool((value < 0).any()):
        raise ValueError(f"{name} must not be negative; its smallest value is {value.min().item():g}.")


def check_choice(name: str, value: object, choices: Sequence[object]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_level(level: Any) -> None:
    if not isinstance(level, numbers.Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie strictly between 0 and 1, such as 0.95; got {level!r}.")


def as_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def as_seed(seed: Any) -> int:
    """Return the seed, or a fresh one that does not come from any global random stream."""
    return secrets.randbits(32) if seed is None else as_count("seed", seed, 0)
