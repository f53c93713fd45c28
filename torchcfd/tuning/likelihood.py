"""The Gaussian-process likelihood of the outcomes, and the error of its predictions.

In each group, y = constant + f(x) + noise, where f has covariance s² k / v and the noise has variance s² r.
The mean squared error of a weighted mean of y is then s² (CFD² / v + r Σa²), which is what the weights
minimise at ridge r. The constant is integrated out, so k need be definite only on vectors that sum to zero.
"""

import math

import torch
from torch import Tensor, nn

from torchcfd.kernels import Kernel
from torchcfd.operators import gram
from torchcfd.tuning.groups import Group

LEAST_RATIO = 1e-3
_FIRST_RATIO = 0.3
_TINY = 1e-12


def normalized_gram(kernel: Kernel, x: Tensor, backend: str) -> Tensor:
    """Return the doubly centred Gram matrix, divided by v so that its diagonal has mean one."""
    matrix = gram(kernel, x, backend=backend).to_dense().double()
    means = matrix.mean(0)
    if not means.isfinite().all():
        raise ValueError(
            "The kernel gives NaN or infinite values. Check its formula or encoder, and lower learning_rate."
        )
    spread = matrix.diagonal().mean() - means.mean()
    return (matrix - (means - means.mean()) - means[:, None]) / spread.clamp_min(_TINY)


def restricted_likelihood(matrix: Tensor, y: Tensor, ratio: Tensor) -> tuple[Tensor, Tensor]:
    """Return the negative log-likelihood of each column of y (m, k), up to a constant, and its best s²."""
    rows = len(y)
    y = (y - y.mean(0)).T[..., None]  # (k, m, 1)
    with torch.no_grad():
        covariance = matrix.repeat(len(y), 1, 1)
        covariance.diagonal(dim1=1, dim2=2).add_(ratio[:, None])
        factor, failed = torch.linalg.cholesky_ex(covariance)
        if failed.any():
            raise ValueError(
                "The kernel's Gram matrix is not positive definite on vectors that sum to zero, so it has "
                "no likelihood. Check its formula."
            )
        inverse = torch.cholesky_inverse(factor)
        dual = inverse @ y
        fit = (dual * y).sum((1, 2))
        varies = fit > _TINY  # a rare event may be missing from a mini-batch
        fit = fit.clamp_min(_TINY)
        # The constant vector is an eigenvector, with the eigenvalue `ratio`, and is left out.
        log_determinant = 2 * factor.diagonal(dim1=1, dim2=2).log().sum(1) - ratio.log()
        value = (rows - 1) * fit.log() + log_determinant
        # The gradient in closed form costs a third of the backward pass of a Cholesky factorisation.
        slope = inverse.baddbmm_(dual * (-(rows - 1) / fit)[:, None, None], dual.mT)
        in_ratio = slope.diagonal(dim1=1, dim2=2).sum(1) - 1 / ratio
    linear = (slope * matrix).sum((1, 2)) + in_ratio * ratio
    return 0.5 * (value + (linear - linear.detach())) * varies, fit / (rows - 1)


class Likelihood(nn.Module):
    """The negative log-likelihood per row of a mini-batch from each group."""

    def __init__(self, groups: list[Group], batch_size: int, backend: str) -> None:
        super().__init__()
        self.groups, self.batch_size, self.backend = groups, batch_size, backend
        self.log_ratios = nn.ParameterList(
            [torch.full_like(group.y[0], math.log(_FIRST_RATIO)) for group in groups]
        )
        self.signals = [torch.zeros_like(group.y[0]) for group in groups]  # running sums of s²

    def forward(self, kernel: Kernel, generator: torch.Generator) -> Tensor:
        losses, rows = [], 0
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
        signals, ratios = torch.cat(self.signals), torch.cat(list(self.log_ratios)).detach().exp()
        return LEAST_RATIO + float(signals @ ratios / signals.sum().clamp_min(_TINY))


@torch.no_grad()
def unexplained_share(kernel: Kernel, batches: list[tuple[Group, int]], backend: str) -> float:
    """Return kernel regression's leave-one-out squared error at its best ridge, over that of the mean.

    Each batch comes with the number of its first rows that are scored.
    """
    errors, totals = [], []
    for batch, scored in batches:
        rows, y = len(batch), batch.y - batch.y.mean(0)
        values, vectors = torch.linalg.eigh(normalized_gram(kernel, batch.x, backend))
        ratios = torch.logspace(-3, 3, 13, dtype=y.dtype, device=y.device)[:, None]
        shrink = ratios / (values.clamp_min(0) + ratios)  # (ratios, m)
        residuals = vectors[:scored] @ (shrink[..., None] * (vectors.T @ y))
        free = shrink @ vectors[:scored].square().T - 1 / rows  # one less the leverage
        errors.append((residuals / free[..., None]).square().sum(1).amin(0).sum())
        totals.append((y[:scored] * rows / (rows - 1)).square().sum())
    return float(torch.stack(errors).sum() / torch.stack(totals).sum().clamp_min(_TINY))
