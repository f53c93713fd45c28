"""What the processes of some outcomes say about how to weight: which columns count, and the ridge."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchcfd.outcomes.process import Process

UNTUNED_SHARE = 0.1  # so that a confounder which the processes missed is still balanced
_RIDGES = 0.03, 1.0


def column_shares(processes: Sequence[Process]) -> Tensor:
    """Each column's share, (d,), of what predicts the outcomes. One that is barely predicted counts less."""
    total = torch.zeros_like(processes[0].basis.centre)
    for process in processes:
        variances = process.column_variances()
        total += variances / variances.sum().clamp(min=1)
    return total / total.sum().clamp(min=1e-300)


def balancing_scales(processes: Sequence[Process], untuned_share: float = UNTUNED_SHARE) -> Tensor:
    """What to multiply the columns by, so that each has its share of the squared distance between rows."""
    factor = processes[0].basis.factor
    spread = torch.where(factor > 0, 1 / factor, 0.0).norm()
    untuned = torch.where(spread > 0, 1 / spread, 1.0)
    return torch.hypot(
        ((1 - untuned_share) * column_shares(processes)).sqrt() * factor, untuned_share**0.5 * untuned
    )


def balancing_ridge(processes: Sequence[Process], group: Tensor, terms: int) -> float:
    """The noise over the signal, which is the ridge of least error, for a group in `terms` CFD terms.

    The bounds keep the weights a safeguard: they act as if the signal were larger than a noisy outcome shows.
    """
    noise = min((float(p.parameters.noise[group].mean()) for p in processes if p.parameters), default=1.0)
    return min(max(terms * noise / max(1 - noise, 1e-3), _RIDGES[0]), _RIDGES[1])
