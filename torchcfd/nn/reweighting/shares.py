"""Class shares, followed across batches.

One batch cannot match the trusted rows' shares: it lacks the rare classes, and of a thousand it lacks most.
So each class gets a factor, which makes its share of all the recent weight that of the trusted rows.
"""

import torch
from torch import Tensor

from torchcfd.nn.reweighting.arrays import Array

_REMEMBERED_BATCHES = 50
_REMEMBERED_ROWS = 500  # of each class, if that is more
_PRIOR_ROWS = 5.0  # of a class
# The same few trusted rows come round again and again, so however many were seen, they count for this many
# batches.
_TRUSTED_BATCHES = 4


def update(totals: Tensor, of_batch: Tensor, of_trusted: Tensor, rows: int) -> Tensor:
    """Add a step to the running `totals` (2, C) of the batch's weight and of the trusted rows."""
    forgotten = min(1 / _REMEMBERED_BATCHES, rows / (_REMEMBERED_ROWS * totals.shape[1]))
    return torch.add(torch.stack([of_batch, of_trusted]), totals, alpha=1 - forgotten)


def factors(totals: Array, is_trusted: Array) -> Array:
    """For each class (C,), given ones for the usable trusted rows of a batch."""
    sums = totals.sum(1)[:, None] + 1e-6
    seen, trusted = totals / sums
    # The trusted shares are shrunk toward a mixture of the training shares and equal ones, which is fitted to
    # all classes at once. So a class that a small trusted set happens to lack is still learned.
    is_seen = seen / (seen + 1e-20)
    even = is_seen / (is_seen.sum() + 1e-20)
    toward_even = even - seen
    slope = (toward_even * (trusted - seen)).sum() / ((toward_even * toward_even).sum() + 1e-20)
    expected = seen + slope.clip(0, 1) * toward_even
    evidence = _TRUSTED_BATCHES * is_trusted.sum()
    wanted = expected * (_PRIOR_ROWS + evidence * trusted) / (_PRIOR_ROWS + evidence * expected)
    return (wanted * sums[0] + 1) / (totals[0] + 1)
