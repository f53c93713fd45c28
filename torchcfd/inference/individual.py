"""Each row's own effect, from the posterior of the outcome processes."""

from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.inference.corrected import OutcomeProcesses


class RowEffects(NamedTuple):
    estimate: Tensor  # (m, C, outcomes)
    error: Tensor
    margin: Tensor


@torch.no_grad()
def row_effects(
    models: OutcomeProcesses, duals: Tensor, exact: bool, contrast: Tensor, x: Tensor, level: float
) -> RowEffects:
    """With an instrument these are the effects on the compliers at x, by the delta method."""
    found = [
        process.predict(models.observed, duals[:, k], x, models.is_exact(k, exact))
        for k, process in enumerate(models.processes)
    ]
    means, covariances = (torch.stack(each, -1) for each in zip(*found, strict=True))
    effects = contrast @ means
    variances = torch.einsum("cg,mghk,ch->mck", contrast, covariances, contrast).clamp(min=0)
    quantile = NormalDist().inv_cdf((1 + level) / 2)
    if models.pilots is not None:
        first_stage, its_variance = effects[..., -1:], variances[..., -1:]
        slopes = effects[..., :-1] / first_stage
        effects = models.pilots + slopes
        variances = (variances[..., :-1] + slopes.square() * its_variance) / first_stage.square()
        # Where the instrument may move nobody, no finite interval covers.
        variances = variances.masked_fill(first_stage.square() <= quantile**2 * its_variance, torch.inf)
    return RowEffects(effects, variances.sqrt(), quantile * variances.sqrt())
