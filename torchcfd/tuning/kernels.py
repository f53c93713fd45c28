"""The kernel that is trained, the kernel that is returned, and what they say about the columns."""

import copy
from collections.abc import Sequence

import torch
from torch import Tensor

from torchcfd.kernels import Encoded, Energy, Kernel, Rescaled, Sum
from torchcfd.operators import gram

_PAIRS_PER_BLOCK = 32


def has_parameters(kernel: Kernel) -> bool:
    return any(parameter.requires_grad for parameter in kernel.parameters())


def has_code_of_user(kernel: Kernel) -> bool:
    """Whether a part of the kernel is not ours, and so may draw from the global random stream."""
    return any(not type(module).__module__.startswith("torchcfd") for module in kernel.modules())


def is_plain(kernel: Kernel) -> bool:
    """Whether the kernel treats all columns alike, and says nothing about their units."""
    return kernel.bandwidth is None and not list(kernel.children()) and not has_parameters(kernel)


def copy_beside(kernel: Kernel, x: Tensor) -> Kernel:
    """Return a copy on the device of x, so that the user's own kernel is never changed."""
    if any(buffer.requires_grad for buffer in kernel.buffers()):
        raise ValueError(
            "The kernel holds a tensor that requires a gradient but is not a Parameter, so it cannot be "
            "learned. Detach it, or build the kernel with learnable=True."
        )
    return copy.deepcopy(kernel).to(x.device)


def trainable(kernel: Kernel, x: Tensor, learn_scales: bool) -> Kernel:
    """Return a copy of the kernel to train. With `learn_scales`, it gets a learned scale for each column."""
    kernel = copy_beside(kernel, x)
    if not learn_scales:
        return kernel
    scales = torch.ones_like(x[0], dtype=torch.float64)
    if is_plain(kernel):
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


def untuned_kernel(given: Kernel, x: Tensor) -> Kernel:
    """Return a kernel that depends on every column. An encoder may ignore one, even before it is trained."""
    encodes = any(isinstance(module, Encoded) for module in given.modules())
    return Energy() if encodes or has_parameters(given) else copy_beside(given, x)


def mixture(tuned: Kernel, untuned: Kernel, share: float, x: Tensor, backend: str) -> Kernel:
    """Add the two kernels, so that the untuned one makes up `share` of v."""
    if share in (0, 1):
        return untuned if share else tuned
    spreads = spread_of(tuned, x, backend), spread_of(untuned, x, backend)
    if min(spreads) <= 0:  # all rows are equal, or an encoder has collapsed
        return untuned
    return Sum(tuned, untuned, weights=[(1 - share) / spreads[0], share / spreads[1]])


@torch.no_grad()
def importance(
    kernel: Kernel, scales: Tensor | None, x: Tensor, names: Sequence[str], backend: str
) -> dict[str, float]:
    """Return each name's share of the tuned distance between rows, the largest first.

    x is in random order. Without scales, a name's distance is measured by permutation: it is the distance
    that a row moves when the name's columns are taken from another row.
    """
    distances = {}
    block = min(_PAIRS_PER_BLOCK, len(x))
    blocks = x[: min(len(x), 256) // block * block].reshape(-1, block, x.shape[1])
    codes = {name: code for code, name in enumerate(dict.fromkeys(names))}
    owners = torch.tensor([codes[name] for name in names], device=x.device)
    for name, code in codes.items():
        columns = owners == code
        if scales is not None:
            distances[name] = float((x[:, columns] * scales[columns]).var(0).sum())
            continue
        changed = torch.where(columns, blocks.roll(1, 1), blocks)
        matrix = gram(kernel, torch.cat([blocks, changed], 1), backend=backend).to_dense()
        drop = matrix.diagonal(0, 1, 2)[:, :block] - matrix.diagonal(block, 1, 2)
        distances[name] = max(float(drop.mean()), 0.0)
    total = sum(distances.values()) or 1.0
    return {name: distances[name] / total for name in sorted(distances, key=lambda name: -distances[name])}
