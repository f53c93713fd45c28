"""Gaussian kernels from wide to narrow, each with its spectrum as it is and flattened.

A kernel's CFD² adds up the squared z-scores of its principal components, weighted by their variances λ. The
weights λ / (λ + ridge) give the finer components more say (Hagrass, Sriperumbudur and Li 2024).
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.operators.median import distances_between
from torchcfd.two_sample.outliers import SAMPLE
from torchcfd.two_sample.search.scores import best_of, contrasts, weighted_surprise
from torchcfd.two_sample.search.views import View

_LANDMARKS = 256
_MOST_BANDWIDTHS = 5
_STEP = 3  # about the ratio of one bandwidth to the next
_RIDGES = (1e3, 1e-1, 1e-2, 1e-3)  # as shares of the largest variance. The first leaves the kernel as it is.
_LEAST_VARIANCE = 1e-5  # likewise. A component below it is lost to rounding in float32.


class _Spectrum(NamedTuple):
    bandwidth: float
    mean: Tensor  # (landmarks, 1): of the kernel's values at each landmark
    components: Tensor  # (k, landmarks): from those values to components of variance one
    weights: Tensor  # (ridges, k)


class Bandwidths:
    def __init__(self, view: View, share: float, backend: str, weight: float = 1.0) -> None:
        self.view = view
        self.share = share
        self.backend = backend
        self.weights = [weight]
        self.landmarks = view.points(slice(_LANDMARKS))
        squares = self._squared_distances(slice(SAMPLE // 2))
        self.spectra = [_spectrum(squares, bandwidth) for bandwidth in _ladder(squares)]

    def _squared_distances(self, rows: slice) -> Tensor:
        return distances_between(self.landmarks[None], self.view.points(rows)[None], 2, self.backend)[
            0
        ].square_()

    def _features(self, rows: slice) -> Tensor:
        squares = self._squared_distances(rows)
        return torch.cat([_gaussian(squares, each.bandwidth).sub_(each.mean) for each in self.spectra])

    def _surprises(self, labels: Tensor) -> Tensor:
        """(bandwidths, ridges, B)"""
        sums = contrasts(self._features, labels, self.share).split(len(self.landmarks))
        return torch.stack(
            [
                weighted_surprise((spectrum.components @ part).square_(), spectrum.weights)
                for spectrum, part in zip(self.spectra, sums, strict=True)
            ]
        )

    def __call__(self, labels: Tensor) -> Tensor:
        return best_of(self._surprises(labels))[None]

    def clearest(self, observed: Tensor) -> tuple[float, float]:
        """For (N, 1) labels, the largest surprise of any kernel as it is, and that kernel's bandwidth."""
        surprises = self._surprises(observed)[:, 0, 0].tolist()
        best = max(surprises)
        return best, self.spectra[surprises.index(best)].bandwidth


def _gaussian(squares: Tensor, bandwidth: float) -> Tensor:
    """The floor keeps subnormal numbers, which are slow, out of the products."""
    return (squares * -(bandwidth**-2)).clamp_(min=-30).exp_()


def _ladder(squares: Tensor) -> list[float]:
    """From the median distance down to that between neighbouring landmarks, and at least to half of it."""
    distances = squares[:, : 4 * _LANDMARKS].sqrt()
    distances = distances.masked_fill(distances == 0, math.inf)
    ordered = distances.flatten().sort().values
    count = int(ordered.isfinite().sum())
    if not count:
        return [1.0]
    widest = float(ordered[count // 2])
    nearest = distances.amin(0).sort().values
    narrowest = min(2 * float(nearest[len(nearest) // 2]), widest / 2)
    steps = min(max(round(math.log(widest / narrowest, _STEP)), 1), _MOST_BANDWIDTHS - 1)
    return [widest * (narrowest / widest) ** (step / steps) for step in range(steps + 1)]


def _spectrum(squares: Tensor, bandwidth: float) -> _Spectrum:
    """Kernel principal components by Nyström's method. The landmarks are the first of the rows."""
    values = _gaussian(squares, bandwidth)
    inner = values[:, : len(values)].double()
    identity = torch.eye(len(inner), dtype=inner.dtype, device=inner.device)
    root = torch.linalg.cholesky_ex(inner + 1e-6 * len(inner) * identity)[
        0
    ]  # the jitter covers float32's errors
    whiten = torch.linalg.solve_triangular(root, identity, upper=False)
    mean = values.mean(1, keepdim=True)
    features = whiten.float() @ (values - mean)
    variances, vectors = torch.linalg.eigh((features @ features.T).double() / features.shape[1])
    variances = variances.clamp(min=1e-20)  # these rows may be all equal
    is_kept = variances >= _LEAST_VARIANCE * variances[-1]
    components = (vectors / variances.sqrt()).T[is_kept] @ whiten
    shares = variances[is_kept] / variances[-1]
    weights = torch.stack([shares * (1 + ridge) / (shares + ridge) for ridge in _RIDGES])
    return _Spectrum(bandwidth, mean, components.float(), weights.float())
