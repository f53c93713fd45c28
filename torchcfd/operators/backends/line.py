"""The energy kernel in one column: a sort and two running sums, on any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcfd.operators.backends import tiled
from torchcfd.support.devices import has_float64

_LEAST_ROWS = 1000  # below this, all pairs are quicker

matrix = tiled.matrix


def runs_on(device: torch.device) -> bool:
    """Whether the device has float64 and a running sum, which CUDA lacks in deterministic mode."""
    refused = device.type != "cpu" and torch.are_deterministic_algorithms_enabled()
    return has_float64(device) and not refused


def serves(formula: str, x: Tensor, y: Tensor) -> bool:
    fits = formula == "energy" and x.shape[2] == 1 and min(x.shape[1], y.shape[1]) >= _LEAST_ROWS
    return fits and runs_on(x.device)


def _signed_sums(x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    """Σⱼ sign(xᵢ − yⱼ) vⱼ, for v in float64."""
    y, order = y[..., 0].sort(1)
    sums = torch.nn.functional.pad(v.take_along_dim(order[..., None], 1).cumsum(1), (0, 0, 1, 0))
    x = x[..., 0].contiguous()
    y = y.contiguous()
    below, not_above = (torch.searchsorted(y, x, right=right)[..., None] for right in (False, True))
    return sums.take_along_dim(below, 1) + sums.take_along_dim(not_above, 1) - sums[:, -1:]


def product(formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, v: Tensor) -> Tensor:
    masses, moments = _signed_sums(x, y, torch.cat([v.double(), v.double() * y], 2)).tensor_split(2, 2)
    return (moments - x * masses).to(x.dtype)


def gradient(
    formula: str, parameters: Sequence[Tensor], x: Tensor, y: Tensor, u: Tensor, v: Tensor
) -> list[Tensor]:
    return [-(u * _signed_sums(x, y, v.double())).sum(2, keepdim=True).to(x.dtype)]
