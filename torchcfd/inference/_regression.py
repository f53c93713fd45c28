"""The built-in outcome model: kernel ridge regression with leave-one-out predictions.

Each group gets two regressions, mixed in the proportion that predicts best. A wide Matérn kernel suits
smooth interactions, and a wide ℓ1 Laplacian suits kinks and outcomes that depend on few columns.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchcfd.inference._estimators import Predictions
from torchcfd.inference._sample import Sample
from torchcfd.kernels import Kernel, Laplacian, Matern
from torchcfd.operators import gram

# These two bound the cost of a fit. Any further row costs one prediction.
_TRAINING_ROWS = 2**14
_LANDMARKS = 2**10
_RIDGES = np.logspace(-5, 3, 17).tolist()
_JITTER = 1e-9  # landmarks may repeat


@dataclass(frozen=True, eq=False)
class _Fit:
    fitted: Tensor  # (points, K)
    errors: Tensor  # (training rows, K), leave-one-out


def kernel_predictions(sample: Sample, values: Tensor) -> Predictions:
    """Predict `values` (n, K) under every group, at each row without the row's own value."""
    n = len(sample.x)
    points = _standardised(sample)
    width = points.shape[1]
    # In units of the typical distance between standardised rows: √(2d) in ℓ2, and about d in ℓ1.
    kernels = Matern(bandwidth=math.sqrt(5) * math.sqrt(2 * width)), Laplacian(bandwidth=2.0 * width)
    order = torch.as_tensor(np.random.default_rng(0).permutation(n), device=points.device)
    fitted = values.new_empty(len(points), sample.groups, values.shape[1])
    unseen = values.new_empty(n, *fitted.shape[1:])
    for index in range(sample.groups):
        rows = order[sample.group[order] == index][:_TRAINING_ROWS]
        smooth, rough = (_ridge_regression(kernel, points, rows, values[rows]) for kernel in kernels)
        gap = smooth.errors - rough.errors
        share = ((smooth.errors * gap).sum(0) / gap.square().sum(0)).nan_to_num(0.0).clamp(0, 1)
        fitted[:, index] = smooth.fitted.lerp(rough.fitted, share)
        unseen[:, index] = fitted[:n, index]
        unseen[rows, index] = values[rows] - smooth.errors.lerp(rough.errors, share)
    return Predictions(unseen, unseen if sample.target is None else fitted[n:], fitted)


def _standardised(sample: Sample) -> Tensor:
    """The rows, then the target's, without the columns that are constant."""
    x = sample.x.double()
    points = x if sample.target is None else torch.cat([x, sample.target.double()])
    varies = (x != x[0]).any(0)
    if not varies.any():
        return points.new_zeros(len(points), 1)
    return ((points - x.mean(0)) / x.std(0))[:, varies]


def _ridge_regression(kernel: Kernel, points: Tensor, rows: Tensor, values: Tensor) -> _Fit:
    """Regress on Nyström features with a free intercept, each column at its best ridge.

    Up to 256 rows, every row is a landmark, and this is exact kernel ridge regression.
    """
    landmarks = points[rows[: min(_LANDMARKS, round(16 * math.sqrt(len(rows))))]]
    block = gram(kernel, points[rows], landmarks).to_dense()
    jitter = _JITTER * torch.eye(len(landmarks), dtype=block.dtype, device=block.device)
    root = torch.linalg.cholesky(block[: len(landmarks)] + jitter).T
    centre, mean = block.mean(0), values.mean(0)
    features = torch.linalg.solve_triangular(root, block.sub_(centre), upper=True, left=False)
    spectrum, rotation = torch.linalg.eigh(features.T @ features)
    features = torch.mm(features, rotation, out=block)
    projected = features.T @ (values - mean)
    shrinkage = 1 / (spectrum.clamp(min=0) + spectrum.new_tensor(_RIDGES)[:, None])  # (ridges, landmarks)
    leverages = 1 / len(rows) + shrinkage @ features.square().T

    errors, coefficients = torch.full_like(values, math.inf), torch.zeros_like(projected)
    for factors, leverage in zip(shrinkage, leverages, strict=True):
        tried = factors[:, None] * projected
        left_out = (values - mean - features @ tried) / (1 - leverage)[:, None]
        better = left_out.norm(dim=0) < errors.norm(dim=0)
        errors, coefficients = torch.where(better, left_out, errors), torch.where(better, tried, coefficients)
    dual = torch.linalg.solve_triangular(root, rotation @ coefficients, upper=True)
    return _Fit(gram(kernel, points, landmarks) @ dual - centre @ dual + mean, errors)
