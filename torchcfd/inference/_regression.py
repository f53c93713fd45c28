"""The built-in outcome model: kernel ridge regression with leave-one-out predictions."""

import torch
from torch import Tensor

from torchcfd.inference._estimators import Predictions
from torchcfd.inference._sample import Sample


def kernel_predictions(sample: Sample, values: Tensor) -> Predictions:
    x = sample.x.double()
    points = x if sample.target is None else torch.cat([x, sample.target.double()])
    points = (points - x.mean(0)) / x.std(0).clamp_min(1e-300) / x.shape[1] ** 0.5
    found = values.new_empty(len(points), sample.groups, values.shape[1])
    for index in range(sample.groups):
        own = (sample.group == index).nonzero()[:, 0]
        kernel = torch.exp(-torch.cdist(points, points[own]) / 4)
        inverse = torch.cholesky_inverse(
            torch.linalg.cholesky(kernel[own] + 0.05 * torch.eye(len(own), device=x.device))
        )
        mean = values[own].mean(0)
        dual = inverse @ (values[own] - mean)
        found[:, index] = kernel @ dual + mean
        found[own, index] = values[own] - dual / inverse.diagonal()[:, None]
    return Predictions(found[: len(x)], found if sample.target is None else found[len(x) :])
