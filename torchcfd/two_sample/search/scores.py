"""Differences of means as z-scores, and sums of their squares on a common scale.

These scales are approximate. They decide how the level is shared among the statistics, and never the level.
"""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torchcfd.two_sample.discrepancy import centred

_CHUNK = 512
Features = Callable[[slice], Tensor]  # gives (features, rows) for some of the rows


def chunks(count: int) -> Iterator[slice]:
    return (slice(first, first + _CHUNK) for first in range(0, count, _CHUNK))


def contrasts(features: Features, labels: Tensor, share: float) -> Tensor:
    """Return (features, B) differences of the samples' means. A feature of variance one gives z-scores."""
    pairs = ((features(rows), centred(labels, rows, share, torch.float32)) for rows in chunks(len(labels)))
    total = torch.mm(*next(pairs))
    for values, signs in pairs:
        total.addmm_(values, signs)
    return total / math.sqrt(len(labels) * share * (1 - share))


class SquaredScores:
    """The squared z-score of each feature, which is zero for a constant one."""

    def __init__(self, features: Features, count: int, share: float) -> None:
        self.features = features
        self.share = share
        moments = sum(_power_sums(features(rows)).double() for rows in chunks(count))
        assert isinstance(moments, Tensor)
        mean, second, third = moments[..., None] / count
        variance = second - mean.square()
        self.varies = variance > 1e-5 * second + 1e-12
        inverse = torch.where(self.varies, variance.rsqrt(), 0.0)
        skew_of_labels = (1 - 2 * share) / math.sqrt(share * (1 - share))
        skew_of_features = (third - 3 * mean * variance - mean**3) * inverse**3
        self.inverse = inverse.float()
        self.skew = (skew_of_features * skew_of_labels / math.sqrt(count)).float()

    def __call__(self, labels: Tensor) -> Tensor:
        scores = contrasts(self.features, labels, self.share) * self.inverse
        if self.share == 0.5:
            return scores.square_()
        # One row with a rare value, in the smaller sample, gives a huge score. This is nearly Bennett's
        # bound.
        lean = (scores * self.skew).mul_(2 / 3).clamp_(min=1e-4)
        return scores.square_().mul_(lean.log1p()).div_(lean)


def _power_sums(values: Tensor) -> Tensor:
    squares = values.square()
    return torch.stack([values.sum(1), squares.sum(1), (squares * values).sum(1)])


def surprise(total: Tensor, df: Tensor) -> Tensor:
    """Half the squared normal score of a χ² value, or zero below its median. That is roughly −log p."""
    ratio = (total / df.clamp(min=1)).clamp_(min=1e-6)
    root = (df * (ratio - 1 - ratio.log())).clamp_(min=0).sqrt_().copysign_(ratio - 1)
    score = (root + (2 / 9 / df.clamp(min=1)).sqrt()) * (df > 0)
    return score.clamp_(min=0).square_() / 2


def weighted_surprise(squares: Tensor, weights: Tensor) -> Tensor:
    """The `surprise` of (sums, k) `weights` times (k, B) squares, by a χ² with the same three moments."""
    first, second, third = (weights.pow(power).sum(1, keepdim=True) for power in (1, 2, 3))
    df = second**3 / third**2
    return surprise((weights @ squares - first) * (df / second).sqrt() + df, df)


def best_of(surprises: Tensor) -> Tensor:
    """A soft maximum over all dimensions but the last, which several raised values can lift together."""
    return surprises.flatten(0, -2).logsumexp(0)
