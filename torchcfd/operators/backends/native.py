"""The ``native`` back end: the fused C++ kernels in ``csrc/``, on a CPU."""

import importlib
import os
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.kernels.formulas import DOSE, family_and_degree


def _load() -> tuple[Any, str | None]:
    try:
        builds = importlib.import_module("torchcfd._native").supported()
    except ImportError as error:
        return None, (
            f"torchcfd's C++ kernels are not built ({error}). Install a C++ compiler (g++ or clang++) and "
            "reinstall torchcfd; inside a checkout, use `pip install -e .`."
        )
    wanted = os.environ.get("TORCHCFD_ISA") or builds[0].name
    for build in builds:
        if build.name == wanted:
            return build, None
    names = [build.name for build in builds]
    return None, f"TORCHCFD_ISA is {wanted!r}, but this processor runs only {names}."


KERNELS, MISSING = _load()


def call(function: str, *arguments: Any) -> None:
    """Run a C++ function on views of the tensors. Outputs must be contiguous."""
    views = [each.detach().contiguous().numpy() if isinstance(each, Tensor) else each for each in arguments]
    getattr(KERNELS, function)(*views, torch.get_num_threads())


def _named(formula: str) -> tuple[str, int]:
    family, degree = family_and_degree(formula)
    return family + DOSE * formula.endswith(DOSE), degree


def _sides(x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
    """Return x and y. If they are one tensor, keep them one array, which tells C++ that K is symmetric."""
    return (both := x.contiguous(), both) if y is x else (x, y)


def matrix(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor) -> Tensor:
    out = x.new_empty(len(x), x.shape[1], y.shape[1])
    call("matrix", *_named(formula), *_sides(x, y), out)
    return out


def product(
    formula: str,
    parameters: Sequence[Tensor],
    x: Tensor,
    y: Tensor,
    v: Tensor,
    share: int = 0,
    shares: int = 1,
) -> Tensor:
    """Return K v. With several `shares`, return one share's part; the parts add up to K v."""
    out = x.new_empty(len(x), x.shape[1], v.shape[2])
    call("product", *_named(formula), *_sides(x, y), v, out, share, shares)
    return out


def gradient(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
) -> list[Tensor]:
    out = x.new_empty(x.shape)
    call("gradient", *_named(formula), x, y, u, v, out)
    return [out]
