"""Kernel regression on a dense matrix, and its likelihood. Both the process and tuning use it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.kernels.base import Kernel
from torchcfd.operators.lazy_gram import gram

_TINY = 1e-12
NOT_DEFINITE = "The kernel is not positive definite, so it is no covariance of an outcome. Check its formula."


def cholesky(matrix: Tensor) -> Tensor:
    root, failed = torch.linalg.cholesky_ex(matrix)
    if failed.any():
        raise ValueError(NOT_DEFINITE)
    return root


class Regression(NamedTuple):
    """For outcomes y (..., n) with the covariance A (..., n, n), noise included."""

    inverse: Tensor
    dual: Tensor  # A⁻¹ y
    misfit: Tensor  # yᵀ A⁻¹ y
    log_determinant: Tensor

    @classmethod
    @torch.no_grad()
    def of(cls, covariance: Tensor, y: Tensor) -> "Regression":
        root = cholesky(covariance.mT)  # it is symmetric, and in column order it needs no copy
        inverse = torch.cholesky_inverse(root).mT
        dual = (inverse @ y[..., None])[..., 0]
        return cls(inverse, dual, (dual * y).sum(-1), 2 * root.diagonal(0, -2, -1).log().sum(-1))

    def slope(self, precision: Tensor | float = 1.0) -> Tensor:
        """The gradient in A of (precision · misfit + log_determinant) / 2. It overwrites `inverse`.

        This closed form costs a third of the backward pass of a Cholesky factorisation.
        """
        column = (precision * self.dual)[..., None]
        row = self.dual[..., None, :]
        return self.inverse.addcmul_(column, row, value=-1).div_(2)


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
    """Return the negative log-likelihood of each column of y (m, k), up to a constant, and its best s².

    The covariance is s² (matrix + ratio), and a constant is integrated out.
    """
    free = len(y) - 1
    noise = ratio.detach()
    covariance = matrix.detach().repeat(y.shape[1], 1, 1)
    covariance.diagonal(dim1=1, dim2=2).add_(noise[:, None])
    fit = Regression.of(covariance, (y - y.mean(0)).T)
    misfit = fit.misfit.clamp_min(_TINY)
    # The constant vector is an eigenvector, with the eigenvalue `ratio`, and is left out.
    value = (free * misfit.log() + fit.log_determinant - noise.log()) / 2
    slope = fit.slope(free / misfit[:, None])
    linear = (slope * matrix).sum((1, 2)) + (slope.diagonal(dim1=1, dim2=2).sum(1) - 0.5 / noise) * ratio
    varies = fit.misfit > _TINY  # a rare event may be missing from a mini-batch
    return (value + (linear - linear.detach())) * varies, misfit / free


class Scored(NamedTuple):
    x: Tensor  # (m, d)
    y: Tensor  # (m, k)
    first: int  # how many of the leading rows are scored; the others only help to predict them


@torch.no_grad()
def unexplained_share(kernel: Kernel, batches: list[Scored], backend: str) -> float:
    """Return kernel regression's leave-one-out squared error at its best ridge, over that of the mean."""
    errors = []
    totals = []
    for x, y, scored in batches:
        rows = len(y)
        y = y - y.mean(0)
        values, vectors = torch.linalg.eigh(normalized_gram(kernel, x, backend))
        ratios = torch.logspace(-3, 3, 13, dtype=y.dtype, device=y.device)[:, None]
        shrink = ratios / (values.clamp_min(0) + ratios)  # (ratios, m)
        residuals = vectors[:scored] @ (shrink[..., None] * (vectors.T @ y))
        free = shrink @ vectors[:scored].square().T - 1 / rows  # 1 − leverage
        errors.append((residuals / free[..., None]).square().sum(1).amin(0).sum())
        totals.append((y[:scored] * rows / (rows - 1)).square().sum())
    return float(torch.stack(errors).sum() / torch.stack(totals).sum().clamp_min(_TINY))
