"""Training a kernel for power, on rows that the test does not use."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from torchcfd.kernels import Kernel
from torchcfd.nn import PowerLoss
from torchcfd.operators import gram
from torchcfd.support.backpropagation import backward
from torchcfd.support.progress import progress
from torchcfd.support.warnings import ignoring_doubts
from torchcfd.tuning.training import check_gradients, free_parameters, logarithms
from torchcfd.two_sample.samples import Pooled

_LOG_RATE = 0.05  # for logarithms of scales, bandwidths and mixture weights
_PENALTY = 0.1  # on the squares of their moves, without which a scale chases any chance difference
_BATCH = 256  # rows of each sample
_START_BATCH = 2048
_NARROWER = 4  # starts that are tried, each with bandwidths e times smaller than the last
_CLEARLY = 1.0  # in standard errors
_KEPT = (1 / 9, 1 / 3, 1)  # the shares of the steps after which the kernel is copied


def halves(samples: Pooled) -> tuple[Pooled, Pooled]:
    """Return half of each sample to train on, and the rest to test."""
    if min(samples.sizes) < 4:
        n, m = samples.sizes
        raise ValueError(
            f"The kernel has parameters to train, which takes half of each sample, but x has {n} rows and y "
            f"has {m}. Each needs at least four. Use kernel='auto', or freeze the kernel with "
            "requires_grad_(False)."
        )
    is_training = np.zeros_like(samples.in_x)
    for members in (np.flatnonzero(samples.in_x), np.flatnonzero(~samples.in_x)):
        is_training[members[: len(members) // 2]] = True
    return samples.take(np.flatnonzero(is_training)), samples.take(np.flatnonzero(~is_training))


@ignoring_doubts()  # the kernel may be flat on the way, and is checked for that when it is tested
def train(
    kernel: Kernel,
    samples: Pooled,
    steps: int,
    learning_rate: float,
    backend: str,
    random: np.random.Generator,
) -> list[Kernel]:
    """Train `kernel` in place, and return frozen copies from early, middle and late in its training.

    The test weighs all three. That guards against overfitting, and takes no rows for validation.
    """
    criterion = PowerLoss(kernel, backend=backend)
    _choose_start(criterion, *_batch(samples, _START_BATCH, random))
    logs = logarithms(kernel)
    starts = [each.detach().clone() for each in logs]
    optimizer = torch.optim.Adam(
        [{"params": logs, "lr": _LOG_RATE}, {"params": free_parameters(kernel), "lr": learning_rate}]
    )
    kept_steps = {math.ceil(share * steps) for share in _KEPT}
    copies = []
    with progress("Training", steps, "step") as bar:
        for step in range(1, steps + 1):
            loss = criterion(*_batch(samples, _BATCH, random))
            if not loss.requires_grad:
                raise ValueError(
                    "The kernel's values do not depend on its parameters, so there is nothing to train. "
                    "Freeze them with requires_grad_(False)."
                )
            moved = sum((now - start).square().sum() for now, start in zip(logs, starts, strict=True))
            backward(loss + _PENALTY * moved, optimizer)
            check_gradients(kernel, step)
            optimizer.step()
            if step in kept_steps:
                optimizer.zero_grad()
                copies.append(copy.deepcopy(kernel).eval().requires_grad_(False))
            bar.update()
    return copies


def _batch(samples: Pooled, size: int, random: np.random.Generator) -> list[Tensor]:
    """At most so many rows of each sample."""
    members = np.flatnonzero(samples.in_x), np.flatnonzero(~samples.in_x)
    chosen = [random.choice(rows, min(len(rows), size), replace=False) for rows in members]
    return [samples.points[torch.from_numpy(rows).to(samples.points.device)] for rows in chosen]


@torch.no_grad()
def _choose_start(criterion: PowerLoss, x: Tensor, y: Tensor) -> None:
    """Narrow the learned bandwidths, if that is clearly better.

    Gradient descent would not, since a wide kernel has no slope toward a local difference.
    """
    bandwidths = [
        parameter
        for name, parameter in criterion.named_parameters()
        if name.endswith(".log_bandwidth") and parameter.requires_grad
    ]
    if not bandwidths:
        return
    originals = [each.clone() for each in bandwidths]

    def narrow(step: int) -> None:
        for parameter, original in zip(bandwidths, originals, strict=True):
            parameter.copy_(original - step)

    losses = []
    for step in range(_NARROWER + 1):
        narrow(step)
        if step and _isolates(criterion, torch.cat([x, y])):
            break
        losses.append(float(criterion(x, y)) + (_CLEARLY if step else 0))
    narrow(int(np.argmin(losses)))


def _isolates(criterion: PowerLoss, rows: Tensor) -> bool:
    """Whether rows have less than one neighbour each, so that the loss rests on a few chance pairs."""
    matrix = gram(criterion.kernel, rows, backend=criterion.backend)
    own = float(matrix.diagonal().sum())
    return own > 0 and float((matrix @ torch.ones_like(rows[:, 0])).sum()) < 2 * own
