"""With an instrument: responses from which the effect of the treatment, which is the last, is taken out."""

import torch
from torch import Tensor

from torchcfd.outcomes.process.covariance import spread


def initial_effects(responses: Tensor, covariates: Tensor, group: Tensor, groups: int) -> Tensor:
    """A rough LATE on each response, by two-stage ridge regression. A weak instrument leaves it finite."""
    member = spread(torch.ones_like(responses[:, :1]), group, groups)[..., 0]
    columns = torch.cat([member[:, 1:], responses], 1)
    columns = columns - columns.mean(0)
    moments = covariates.T @ covariates
    moments.diagonal().add_(len(moments))
    columns = columns - covariates @ torch.cholesky_solve(
        covariates.T @ columns, torch.linalg.cholesky(moments)
    )
    offered = columns[:, : groups - 1]
    outcomes = columns[:, groups - 1 : -1]
    uptake = columns[:, -1]
    predicted = offered @ (torch.linalg.pinv(offered.T @ offered, hermitian=True) @ (offered.T @ uptake))
    instrument = predicted + 4 / len(uptake) * uptake  # Fuller's pull toward least squares
    return instrument @ outcomes / (instrument @ uptake)


def with_uptake(values: Tensor, effects: Tensor | None) -> Tensor:
    """Add each of the `effects` times the last column of values (..., K) to its own column."""
    return values if effects is None else values + values[..., -1:] * torch.nn.functional.pad(effects, (0, 1))


def without_uptake(values: Tensor, effects: Tensor | None) -> Tensor:
    return with_uptake(values, None if effects is None else -effects)
