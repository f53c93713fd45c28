"""What a device lacks, how much memory it has free, and operations that need another form on a GPU."""

import contextlib
import copy
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn

from torchcfd.support.warnings import FallbackWarning, warn

_NO_FLOAT64 = {"mps"}


def has_float64(device: torch.device) -> bool:
    return device.type not in _NO_FLOAT64


def widest(device: torch.device) -> torch.dtype:
    """Return the most precise floating-point dtype that the device has."""
    return torch.float64 if has_float64(device) else torch.float32


def near_float64(value: Any) -> Any:
    """Move a tensor, or a copy of a module, to the CPU if its own device has no float64."""
    if isinstance(value, nn.Module):
        stays = all(has_float64(each.device) for each in (*value.parameters(), *value.buffers()))
        return value if stays else copy.deepcopy(value).cpu()
    return value.cpu() if isinstance(value, Tensor) and not has_float64(value.device) else value


def cast(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Move and convert in the order that keeps float64, and its gradient, off a device without it."""
    return tensor.to(dtype).to(device) if has_float64(tensor.device) else tensor.to(device).to(dtype)


def without_autocast(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    if device.type not in ("cpu", "cuda", "mps") or not torch.is_autocast_enabled(device.type):
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


@contextlib.contextmanager
def no_autocast() -> Iterator[None]:
    """On any device. It also serves as a decorator."""
    with contextlib.ExitStack() as stack:
        for device in ("cpu", "cuda", "mps"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def usable_device(name: Any) -> torch.device:
    """Resolve a ``device=``, before any work is done."""
    try:
        return torch.empty(0, device="cpu" if name is None else name).device
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        cause = str(error).partition("\n")[0][:150].rstrip(".")
        raise ValueError(
            f"device={name!r} cannot be used here: {cause}. `python -m torchcfd.doctor` lists those that can."
        ) from error


def study_device(name: Any) -> torch.device:
    """Resolve a ``device=`` for work in float64. A device without float64 is replaced by the CPU."""
    if has_float64(device := usable_device(name)):
        return device
    warn(f"device={name!r} has no float64, which a study needs, so the CPU is used.", FallbackWarning)
    return torch.device("cpu")


def free_memory(device: torch.device) -> float:
    """Return a GPU's free bytes, including those in PyTorch's cache. Infinite for other devices."""
    if device.type != "cuda":
        return math.inf
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def lower_median(values: Tensor) -> tuple[Tensor, Tensor]:
    """Compute ``values.nanmedian(1)``, even in deterministic mode, where CUDA refuses to."""
    if values.device.type == "cpu":
        return values.nanmedian(1)
    absent = values.isnan()
    order = values.masked_fill(absent, math.inf).argsort(dim=1, stable=True)
    place = order.gather(1, ((~absent).sum(1, keepdim=True) - 1).clamp(min=0) // 2)
    return values.gather(1, place)[:, 0], place[:, 0]


def running_sum(values: Tensor) -> Tensor:
    """Return the ``cumsum`` of a non-negative vector. In deterministic mode CUDA has it only for integers."""
    if values.device.type == "cpu" or not torch.are_deterministic_algorithms_enabled():
        return values.cumsum(0)
    total = values.sum().clamp(min=torch.finfo(values.dtype).tiny)
    return (values / total * 2.0**61).long().cumsum(0).to(values.dtype) / 2.0**61 * total
