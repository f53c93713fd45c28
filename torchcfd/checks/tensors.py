"""The types, devices and shapes of the tensors that users pass in."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import as_numbers, refuse_sparse
from torchcfd.support.devices import has_float64


def as_tensor(value: Any, name: str, like: Tensor | None = None, *, exact: bool = False) -> Tensor:
    """Convert arrays and lists, and refuse a tensor on another device than `like`.

    Lists take torch's default dtype, as they would anywhere else in a network. If the values must be `exact`,
    they do not, and they stay on the CPU if the default device could not hold them.
    """
    if not isinstance(value, Tensor):
        array = as_numbers(value, name)
        listed = isinstance(value, list | tuple) and not exact
        dtype = torch.get_default_dtype() if listed and array.dtype.kind == "f" else None
        device = torch.get_default_device() if like is None else like.device
        if like is None and exact and (device.type == "meta" or not has_float64(device)):
            device = torch.device("cpu")
        if array.dtype.kind == "f" and not has_float64(device):
            dtype = torch.float32
        value = torch.as_tensor(array, dtype=dtype, device=device)
    refuse_sparse(value, name)
    if value.is_complex():
        raise TypeError(f"{name} must be real, but has dtype {value.dtype}.")
    if like is not None and value.device != like.device:
        raise ValueError(f"{name} is on {value.device}, but the other tensors are on {like.device}. Move it.")
    return value


def as_points(value: Any, name: str, like: Tensor | None = None, allow_empty: bool = False) -> Tensor:
    """Return floating-point points of shape (..., n, d), as wide as `like`."""
    if torch._C._are_functorch_transforms_active():
        raise RuntimeError(
            "torchcfd does not run under torch.func. In place of vmap, give x leading batch dimensions; in "
            "place of grad or jacrev, call torch.autograd.grad or torch.autograd.functional.jacobian."
        )
    points = as_tensor(value, name, like)
    shape = tuple(points.shape)
    if points.ndim < 2:
        raise ValueError(
            f"{name} must have shape (..., n, d), but has {shape}. For one column, pass {name}[:, None]."
        )
    if shape[-1] == 0:
        raise ValueError(f"{name} has no columns: its shape is {shape}.")
    if points.numel() == 0 and not allow_empty:
        raise ValueError(f"{name} has no rows: its shape is {shape}.")
    if like is not None and shape[-1] != like.shape[-1]:
        raise ValueError(
            f"{name} has shape {shape} and x has shape {tuple(like.shape)}: their widths differ."
        )
    return points if points.is_floating_point() else points.to(torch.get_default_dtype())


def as_row_values(value: Any, name: str, points: Tensor, of: str = "x", batched: bool = True) -> Tensor:
    """Return one value per row of `points`, which are called `of`, from shape (..., n) or (..., n, 1)."""
    values = as_tensor(value, name, points, exact=not batched)
    given = tuple(values.shape)
    rows = points.shape[-2]
    # When the problems have n rows, the shape (n, 1) is a column of values, and not a batch of n.
    if values.ndim >= 2 and given[-2:] == (rows, 1) and (rows > 1 or values.ndim == points.ndim):
        values = values.squeeze(-1)
    fits = _broadcast(values.shape[:-1], points.shape[:-2]) if batched else values.ndim == 1
    if values.ndim == 0 or values.shape[-1] != rows or not fits:
        raise ValueError(
            f"{name} has shape {given} and {of} has shape {tuple(points.shape)}: "
            f"{name} needs one value per row, of shape {tuple(points.shape[:-1])}."
        )
    return values


def _broadcast(first: torch.Size, second: torch.Size) -> bool:
    return all(a == b or a == 1 or b == 1 for a, b in zip(first[::-1], second[::-1], strict=False))


def batch_shape(shapes: dict[str, torch.Size]) -> torch.Size:
    """Broadcast the named arguments' leading dimensions."""
    sizes: list[int] = []
    for shape in shapes.values():
        if not _broadcast(torch.Size(sizes), shape):
            listed = ", ".join(f"{name} {tuple(each)}" for name, each in shapes.items())
            raise ValueError(f"The batch shapes do not broadcast: {listed}.")
        padded = [1] * (len(sizes) - len(shape)) + list(shape)
        sizes = [1] * (len(shape) - len(sizes)) + sizes
        sizes = [new if old == 1 else old for old, new in zip(sizes, padded, strict=True)]
    return torch.Size(sizes)


def flatten(tensor: Tensor, batch: torch.Size, trailing: int) -> Tensor:
    """Broadcast to `batch`, and merge it into one leading dimension."""
    tail = tensor.shape[tensor.ndim - trailing :]
    return tensor.expand((*batch, *tail)).reshape((batch.numel(), *tail))


def working_dtype(*tensors: Tensor) -> torch.dtype:
    return torch.float64 if any(tensor.dtype == torch.float64 for tensor in tensors) else torch.float32
