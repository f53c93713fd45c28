"""Putting columns on a common scale."""

import torch
from torch import Tensor

SCALES = ("standardize", "minmax", "mahalanobis", None)

# A direction with a smaller share of the largest variance is the rounding error of a collinear column.
_COLLINEAR = 1e-10


def whiten(x: Tensor, mass: Tensor) -> Tensor:
    """Give rows (..., n, d) mean zero and identity covariance under masses (..., n) that sum to one.

    The root is the symmetric one of the correlation matrix, so that reordering or rescaling the columns only
    reorders the result; ℓ1 kernels depend on that. Constant and collinear directions become zero.
    """
    mass = mass[..., None]
    # Subtracting a row of positive mass makes a constant column exactly zero.
    x = x - x.take_along_dim(mass.argmax(-2, keepdim=True), -2)
    x = x - (mass * x).sum(-2, keepdim=True)
    spread = (mass * x.square()).sum(-2, keepdim=True).sqrt()
    x = x * torch.where(spread > 0, 1 / spread, 0.0)
    values, vectors = torch.linalg.eigh((mass * x).mT @ x)
    inverse_root = torch.where(values > _COLLINEAR * values[..., -1:], values.rsqrt(), 0.0)
    return x @ ((vectors * inverse_root[..., None, :]) @ vectors.mT)


def rescale(x: Tensor, rows: int, scale: str | None) -> Tensor:
    """Scale the columns of x (n, d) in place, by the statistics of its first `rows` rows.

    Any further rows are the target's.
    """
    if scale is None:
        return x
    low, high = x[:rows].aminmax(dim=0)
    x.sub_(low).div_(torch.where(high > low, high - low, 1.0))  # first, so that no square overflows
    if scale == "minmax" or rows == 1:
        return x
    if scale == "standardize":
        spread, mean = torch.std_mean(x[:rows], dim=0)
        return x.sub_(mean).div_(torch.where(spread > 0, spread, 1.0))
    mass = (torch.arange(len(x), device=x.device) < rows).to(x.dtype) / rows
    return whiten(x, mass) * ((rows - 1) / rows) ** 0.5
