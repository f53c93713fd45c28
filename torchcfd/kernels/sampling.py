"""Draws frequencies without touching the user's random stream."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.support.devices import widest
from torchcfd.support.randomness import seeded

DEFAULT_FREQUENCIES = 4096
_POOLED_COLUMNS = 16


def draw(distribution: Any, count: int, seed: int) -> Tensor:
    """Return `count` frequencies (count, d). For a scalar distribution, return a pool of draws instead."""
    shape = tuple(distribution.batch_shape + distribution.event_shape)
    if len(shape) > 1:
        raise ValueError(
            f"A distribution of frequencies must give numbers or vectors, but gives shape {shape}."
        )
    sample = distribution.rsample if distribution.has_rsample else distribution.sample
    with seeded(seed):
        draws = sample((count,) if shape else (_POOLED_COLUMNS * (count + 1) + 1,))
    return draws if draws.is_floating_point() else draws.to(widest(draws.device))


def frequencies_from(draws: Tensor, width: int) -> Tensor:
    """Return (count, width) frequencies from what `draw` gave.

    The width is unknown when a kernel is built, so scalar draws are kept as a pool that serves any width.
    Beyond 16 columns draws are used again, but never twice in one frequency, so the kernel stays unbiased.
    """
    if draws.ndim == 1:
        stride = (len(draws) - 1) // _POOLED_COLUMNS
        rows, columns = (torch.arange(size, device=draws.device) for size in (stride - 1, width))
        return draws[(rows[:, None] + columns * stride) % len(draws)]
    if draws.shape[1] != width:
        raise ValueError(
            f"The kernel's frequencies have shape {tuple(draws.shape)}, but x has {width} columns."
        )
    return draws
