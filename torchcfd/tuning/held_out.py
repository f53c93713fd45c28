"""The held-out error of weighted means, differentiated through the solver.

Some rows of a group are weighted toward a randomly tilted copy of other rows of the same group. Both share
one outcome regression, so any gap between the two weighted outcome means is an error of the weights.
"""

import math

import torch
from torch import Tensor, nn

from torchcfd.kernels import Kernel
from torchcfd.nn import CFDWeights
from torchcfd.tuning.groups import Group
from torchcfd.tuning.likelihood import LEAST_RATIO

# The problems for each group and step. Each gives one error, so many small ones are better than a few large.
_PROBLEMS = 48
_TILT = 1.0
_FIRST_RATIO = 0.1


def random_tilt(x: Tensor, generator: torch.Generator) -> Tensor:
    """Return masses (B, m) for x (B, m, d) that shift and stretch it along a random direction."""
    noise = torch.randn(len(x), x.shape[2] + 1, 1, generator=generator, dtype=torch.float32, device="cpu")
    noise = noise.to(x)
    direction = noise[:, 1:]
    curvature = noise[:, 0]
    score = _standardized((_standardized(x) @ direction)[..., 0])
    return (_TILT * _standardized(score + 0.5 * curvature * score.square())).softmax(1)


def _standardized(values: Tensor) -> Tensor:
    spread, mean = torch.std_mean(values, dim=1, keepdim=True)
    return (values - mean) / torch.where(spread > 0, spread, 1.0)


class HeldOut(nn.Module):
    """The mean squared gap over a batch of small problems, in units of the gap left by uniform weights."""

    def __init__(self, groups: list[Group], batch_size: int, backend: str, ratio: float | None) -> None:
        super().__init__()
        self.groups = groups
        self.batch_size = batch_size
        self.backend = backend
        self.ratio = ratio
        self.log_ratio = nn.Parameter(groups[0].y.new_tensor(math.log(_FIRST_RATIO)))

    def forward(self, kernel: Kernel, generator: torch.Generator) -> Tensor:
        ridge = LEAST_RATIO + self.log_ratio.exp() if self.ratio is None else max(self.ratio, LEAST_RATIO)
        layer = CFDWeights(kernel, ridge=ridge, backend=self.backend)
        gaps = []
        for group in self.groups:
            size = min(self.batch_size, len(group))
            batch = group.take(group.random_rows(_PROBLEMS, size, generator))
            weighted = size - max(2, size // 4)
            x = batch.x[:, :weighted]
            target = batch.x[:, weighted:]
            tilt = random_tilt(target, generator)
            one_group = torch.zeros(weighted, dtype=torch.long, device=x.device)
            masses = layer(x, one_group, target=target, target_weight=tilt) / weighted
            gap = torch.cat([masses, -tilt], 1).double()[:, None] @ batch.y
            gaps.append((gap[:, 0].square() / (1 / weighted + tilt.square().sum(1, keepdim=True))).flatten())
        return torch.cat(gaps).mean()

    def noise_ratio(self) -> float:
        return LEAST_RATIO + math.exp(self.log_ratio.item())
