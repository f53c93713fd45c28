"""The ``keops`` back end: PyKeOps lazy tensors, compiled for the tensors' device. This is the CUDA path."""

import contextlib
import functools
import io
import logging
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.kernels.formulas import evaluate
from torchcfd.operators import tiled

# A matrix that is wanted whole gains nothing from being lazy.
matrix = tiled.matrix


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Send what KeOps prints to the log. Its own switch would hide compiler errors too."""
    printed = io.StringIO()
    level = logging.ERROR
    try:
        with contextlib.redirect_stdout(printed):
            yield
        level = logging.DEBUG
    finally:
        if printed.getvalue():
            logging.getLogger("torchcfd").log(level, "KeOps printed:\n%s", printed.getvalue())


@functools.cache
def _library() -> Any:
    try:
        with _quiet():
            import pykeops
            import pykeops.torch
    except Exception as error:  # importing KeOps compiles, so it fails in many ways
        return error
    return pykeops


def missing(device_type: str) -> str | None:
    """Say why KeOps cannot serve this kind of device, and what to do; None if it can."""
    library = _library()
    if isinstance(library, Exception):
        return f"PyKeOps failed to load ({library}). It needs `pip install pykeops`, g++, and Linux or macOS."
    if device_type not in ("cpu", "cuda"):
        return f"PyKeOps does not run on {device_type}."
    if device_type == "cuda" and not library.config.gpu_available:
        return (
            "PyKeOps cannot find CUDA: it does not see a CUDA that pip installed. "
            "Install the CUDA toolkit, and set CUDA_PATH to its folder."
        )
    return None


class LazyPairs:
    """All pairs of x (..., n, d) and y (..., m, d), as lazy tensors."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        lazy = _library().torch.LazyTensor
        self.x, self.y = lazy(x.contiguous().unsqueeze(-2)), lazy(y.contiguous().unsqueeze(-3))

    def inner(self) -> Any:
        return (self.x * self.y).sum(-1)

    def difference(self) -> Any:
        return self.x - self.y

    def l1_distance(self) -> Any:
        return self.difference().abs().sum(-1)

    def squared_distance(self) -> Any:
        return self.x.sqdist(self.y)

    def distance(self) -> Any:
        return self.squared_distance().sqrt()


def summands(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Any:
    """Return the lazy k(xᵢ, yⱼ) vⱼ."""
    columns = _library().torch.LazyTensor(v.contiguous().unsqueeze(-3))
    return evaluate(formula, LazyPairs(x, y), parameters) * columns


def product(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    if min(x.shape[1], y.shape[1]) < 2:  # KeOps would take a single row for a constant
        return tiled.product(formula, parameters, x, y, v)
    shape = (*x.shape[:2], v.shape[2])
    # KeOps refuses subclasses of Tensor, such as Parameter.
    x, y, v, *parameters = (each.as_subclass(Tensor) for each in (x, y, v, *parameters))
    if len(x) == 1:  # without a batch dimension KeOps uses a quicker scheme
        x, y, v = x[0], y[0], v[0]
    # Left to itself, KeOps follows its own GPU detection and not the tensors' device.
    with _quiet(), torch.device("cpu"):
        terms = summands(formula, parameters, x, y, v)
        return terms.sum(x.ndim - 1, backend="GPU" if x.is_cuda else "CPU").view(shape)


def gradient(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
) -> list[Tensor]:
    if min(x.shape[1], y.shape[1]) < 2:
        return tiled.gradient(formula, parameters, x, y, u, v)

    def apply(rows: Tensor, *values: Tensor) -> Tensor:
        return product(formula, values, rows, y.detach(), v.detach())

    with _quiet(), torch.device("cpu"):
        return tiled.differentiate(apply, (x, *parameters), u.contiguous())
