"""Which back end computes with the Gram matrix."""

import functools
from collections.abc import Sequence
from typing import Protocol

import torch
from torch import Tensor

from torchcfd.operators.backends import keops, native, static, tiled
from torchcfd.support.ops import constant_when_compiled
from torchcfd.support.warnings import FallbackWarning, warn
from torchcfd.support.words import choose

# On a GPU, tiled matrix products overtake KeOps at about this width.
_KEOPS_MAX_WIDTH = 100


class Backend(Protocol):
    """With K[b, i, j] = formula(x[b, i], y[b, j]), for x (B, n, d) and y (B, m, d) of one dtype."""

    def matrix(self, formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor) -> Tensor:
        """K, as (B, n, m)."""

    def product(self, formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        """K v, for v (B, m, k)."""

    def gradient(
        self, formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
    ) -> list[Tensor]:
        """The gradients of sum(u * (K v)) in x and in each parameter."""


BACKENDS: dict[str, Backend] = {"native": native, "keops": keops, "torch": tiled, "static": static}


def check_backend(name: str) -> None:
    choose("backend", name, ("auto", *BACKENDS))


@functools.cache
def _fall_back(reason: str) -> None:
    warn(f"{reason} Until then the slower torch back end is used.", FallbackWarning)


@constant_when_compiled
def _reason_against(name: str, device: torch.device, announce: bool) -> str | None:
    """Say why a back end cannot run on the device, or return None. With `announce`, also warn of it once."""
    reason = keops.missing(device) if name == "keops" else native.MISSING if name == "native" else None
    if reason and announce:
        _fall_back(reason)
    return reason


def choose_backend(name: str, device: torch.device, width: int, custom: bool) -> str:
    """Resolve ``backend=``. `custom` says that the kernel has a user's formula."""
    check_backend(name)
    if name == "auto":
        if device.type == "cpu" and not custom:
            best = "native"
        else:
            best = "keops" if device.type == "cuda" and width <= _KEOPS_MAX_WIDTH else "torch"
        return "torch" if _reason_against(best, device, True) else best
    if name == "native" and (custom or device.type != "cpu"):
        cause = "a kernel with its own formula" if custom else f"tensors on {device.type}"
        raise ValueError(
            f"backend='native' runs the built-in kernels on a CPU, but got {cause}. Use backend='auto'."
        )
    reason = _reason_against(name, device, False)
    if reason:
        raise RuntimeError(f"backend={name!r} is unavailable. {reason}")
    return name
