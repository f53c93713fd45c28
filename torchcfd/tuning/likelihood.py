"""The Gaussian-process likelihood of the outcomes, as an objective for any kernel.

In each group, y = constant + f(x) + noise, where f has covariance s² k / v and the noise has variance s² r.
The mean squared error of a weighted mean of y is then s² (CFD² / v + r Σa²), which is what the weights
minimise at ridge r. The constant is integrated out, so k need be definite only on vectors that sum to zero.
"""

import math

import torch
from torch import Tensor, nn

from torchcfd.kernels import Kernel
from torchcfd.outcomes.process.regression import normalized_gram, restricted_likelihood
from torchcfd.tuning.groups import Group

LEAST_RATIO = 1e-3
_FIRST_RATIO = 0.3


class Likelihood(nn.Module):
    """The negative log-likelihood per row of a mini-batch from each group."""

    def __init__(self, groups: list[Group], batch_size: int, backend: str) -> None:
        super().__init__()
        self.groups = groups
        self.batch_size = batch_size
        self.backend = backend
        first = math.log(_FIRST_RATIO)
        self.log_ratios = nn.ParameterList([torch.full_like(group.y[0], first) for group in groups])
        self.signals = [torch.zeros_like(group.y[0]) for group in groups]  # running sums of s²

    def forward(self, kernel: Kernel, generator: torch.Generator) -> Tensor:
        losses = []
        rows = 0
        for group, log_ratio, signals in zip(self.groups, self.log_ratios, self.signals, strict=True):
            batch = group.draw(self.batch_size, generator)
            matrix = normalized_gram(kernel, batch.x, self.backend)
            loss, signal = restricted_likelihood(matrix, batch.y, LEAST_RATIO + log_ratio.exp())
            signals.lerp_(signal, 0.1)
            losses.append(loss.sum())
            rows += batch.y.numel()
        return torch.stack(losses).sum() / rows

    def noise_ratio(self) -> float:
        """The noise's variance over the signal's, pooled over groups and outcomes."""
        signals = torch.cat(self.signals)
        ratios = torch.cat(list(self.log_ratios)).detach().exp()
        return LEAST_RATIO + float(signals @ ratios / signals.sum().clamp_min(1e-12))
