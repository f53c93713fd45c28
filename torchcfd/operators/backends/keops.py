"""The ``keops`` back end: PyKeOps lazy tensors, compiled for the tensors' device. This is the CUDA path."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchcfd.kernels.formulas import evaluate, is_custom
from torchcfd.operators.backends import tiled
from torchcfd.operators.backends.keops_runtime import library, running

_MOST_COLUMNS = 64  # above 146 KeOps changes its GPU scheme, and that one fails on our formulas
_TOOLKIT = (
    "It does not see a CUDA that pip installed. Install the CUDA toolkit (in a container, use a devel "
    "image), set CUDA_PATH to the folder that holds include/nvrtc.h, and put the folder of libnvrtc.so and "
    "libcudart.so on LD_LIBRARY_PATH."
)

# Lazy evaluation gains nothing when the whole matrix is wanted.
matrix = tiled.matrix


@functools.cache
def _probe(device: torch.device) -> str | None:
    """Say how a trial product fails, if it does. KeOps reports a GPU even if it cannot compile for it."""
    x = torch.tensor([[[0.0, 0.0], [3.0, 4.0]]], dtype=torch.float32, device=device)
    try:
        values = product("energy", (), x, x, torch.ones_like(x)).flatten().tolist()
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return None if all(abs(each + 5) < 1e-4 for each in values) else f"it gave {values} for -5"


def missing(device: torch.device) -> str | None:
    """Say why KeOps cannot serve this device, and what to do; None if it can."""
    if device.type not in ("cpu", "cuda"):
        return f"PyKeOps does not run on {device.type}."
    if isinstance(loaded := library(), Exception):
        needs = f"PyKeOps failed to load ({loaded}). It needs `pip install pykeops`, g++, and Linux or macOS."
        return needs if device.type == "cpu" else f"{needs} {_TOOLKIT}"
    if device.type == "cpu":
        return None
    if not loaded.config.gpu_available:
        return f"PyKeOps cannot find CUDA. {_TOOLKIT}"
    failure = _probe(device)
    return failure and f"PyKeOps finds a GPU, but a trial product failed ({failure}). {_TOOLKIT}"


class LazyPairs:
    """All pairs of x (..., n, d) and y (..., m, d), as lazy tensors."""

    def __init__(self, x: Tensor, y: Tensor) -> None:
        lazy = library().torch.LazyTensor
        self.x = lazy(x.contiguous().unsqueeze(-2))
        self.y = lazy(y.contiguous().unsqueeze(-3))

    def without_last(self, count: int) -> tuple["LazyPairs", Sequence[Any], Sequence[Any]]:
        """The pairs without their last columns, and those columns on each side."""
        plain = copy.copy(self)
        width = self.x.ndim - count
        plain.x = self.x[:width]
        plain.y = self.y[:width]
        of_x, of_y = ([side[width + k] for k in range(count)] for side in (self.x, self.y))
        return plain, of_x, of_y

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
    columns = library().torch.LazyTensor(v.contiguous().unsqueeze(-3))
    return evaluate(formula, LazyPairs(x, y), parameters) * columns


def _reduce(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    shape = (*x.shape[:2], v.shape[2])
    # KeOps refuses subclasses of Tensor, such as Parameter.
    x, y, v, *parameters = (each.as_subclass(Tensor) for each in (x, y, v, *parameters))
    if len(x) == 1:  # without a batch dimension KeOps uses a quicker scheme
        x = x[0]
        y = y[0]
        v = v[0]
    total = summands(formula, parameters, x, y, v).sum(
        x.ndim - 1,
        backend="GPU" if x.is_cuda else "CPU",  # by default KeOps ignores where the tensors are
        use_fast_math=formula != "cosine"
        and not is_custom(formula),  # the fast cosine is accurate only up to π
    )
    return total.view(shape)


def _pieces(columns: Tensor) -> Sequence[Tensor]:
    """Split the columns into nearly equal pieces, since KeOps compiles anew for each number of columns."""
    return columns.tensor_split(max(1, math.ceil(columns.shape[2] / _MOST_COLUMNS)), 2)


def _job(kind: str, formula: str, x: Tensor, v: Tensor) -> tuple[Any, ...]:
    return kind, formula, x.dtype, len(x) == 1, x.shape[2], v.shape[2]


def product(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    if min(x.shape[1], y.shape[1]) < 2 or not v.shape[2]:  # KeOps would take a single row for a constant
        return tiled.product(formula, parameters, x, y, v)
    with running(_job("product", formula, x, v), x.device) as results:
        results += [_reduce(formula, parameters, x, y, piece) for piece in _pieces(v)]
    return results[0] if len(results) == 1 else torch.cat(results, 2)


def gradient(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
) -> list[Tensor]:
    if min(x.shape[1], y.shape[1]) < 2 or not v.shape[2]:
        return tiled.gradient(formula, parameters, x, y, u, v)

    def apply(rows: Tensor, *values: Tensor) -> Tensor:
        return torch.cat(
            [_reduce(formula, values, rows, y.detach(), each) for each in _pieces(v.detach())], 2
        )

    with running(_job("gradient", formula, x, v), x.device) as results:
        results += tiled.differentiate(apply, (x, *parameters), u.contiguous())
    return results
