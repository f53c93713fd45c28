"""The kernel that is trained, the kernel that is returned, and what they say about the columns."""

import copy

import torch
from torch import Tensor

from torchcfd.kernels import Energy, Kernel, Rescaled, Sum
from torchcfd.operators import gram

_PAIRS_PER_BLOCK = 32


def has_parameters(kernel: Kernel) -> bool:
    return any(parameter.requires_grad for parameter in kernel.parameters())


def trainable(kernel: Kernel, x: Tensor, learn_scales: bool) -> Kernel:
    """Return a copy of the kernel to train; with `learn_scales`, behind one scale for each column."""
    kernel = copy.deepcopy(kernel).to(x.device)
    if not learn_scales:
        return kernel
    scales = torch.ones_like(x[0], dtype=torch.float64)
    if kernel.bandwidth is None and not list(kernel.children()):  # the user has said nothing about units
        spread = x.double().std(0)
        scales = torch.where(spread > 0, 1 / spread, scales)
        if kernel.median_distance is not None:  # the median cancels the scales' common factor
            kernel._hold("bandwidth", scales.new_ones(()), learnable=True)
    return Rescaled(kernel, scales, learnable=True)


@torch.no_grad()
def spread_of(kernel: Kernel, x: Tensor, backend: str) -> float:
    """Return v, the mean of k(x, x) less the mean of k(x, x′)."""
    matrix = gram(kernel, x, backend=backend)
    return float(matrix.diagonal().mean() - (matrix @ torch.ones_like(x[:, 0])).mean() / len(x))


def with_untuned_share(tuned: Kernel, given: Kernel, share: float, x: Tensor, backend: str) -> Kernel:
    """Mix in a kernel that sees every column, so that it makes up `share` of v."""
    # An encoder as it was initialised may be blind to a confounder too.
    untuned = Energy() if has_parameters(given) else copy.deepcopy(given).to(x.device)
    if share == 0:
        return tuned
    spreads = spread_of(tuned, x, backend), spread_of(untuned, x, backend)
    if min(spreads) <= 0:  # all rows are equal, or an encoder has collapsed
        return untuned
    return Sum(tuned, untuned, weights=[(1 - share) / spreads[0], share / spreads[1]])


@torch.no_grad()
def importance(
    kernel: Kernel, scales: Tensor | None, x: Tensor, names: list[str], backend: str
) -> dict[str, float]:
    """Return each name's share of the tuned distance between rows, the largest first.

    x is in random order. Without scales, the distance is that from a row to itself with the name's columns
    taken from another row.
    """
    found = {}
    block = min(_PAIRS_PER_BLOCK, len(x))
    blocks = x[: min(len(x), 256) // block * block].reshape(-1, block, x.shape[1])
    for name in dict.fromkeys(names):
        columns = torch.tensor([each == name for each in names], device=x.device)
        if scales is not None:
            found[name] = float((x[:, columns] * scales[columns]).var(0).sum())
            continue
        changed = torch.where(columns, blocks.roll(1, 1), blocks)
        matrix = gram(kernel, torch.cat([blocks, changed], 1), backend=backend).to_dense()
        drop = matrix.diagonal(0, 1, 2)[:, :block] - matrix.diagonal(block, 1, 2)
        found[name] = max(float(drop.mean()), 0.0)
    total = sum(found.values()) or 1.0
    return {name: found[name] / total for name in sorted(found, key=lambda name: -found[name])}
