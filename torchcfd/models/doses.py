"""How the model encodes a dose: its loadings on B-splines, which act as groups, and then its z-score."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import is_number
from torchcfd.samples.spline import RANK, Spline
from torchcfd.support.warnings import warn

_LABELS = 25
_PIECES = 4  # of the spline along which the heads vary
_STRATA = 4


class DoseEncoding(NamedTuple):
    """A `Spline`, with the mean and the standard deviation of the fitted doses. Call it to encode doses."""

    knots: tuple[float, ...]
    heaps: tuple[float, ...]
    mean: float
    spread: float

    @classmethod
    def of(cls, dose: np.ndarray) -> "DoseEncoding":
        return cls(*Spline.of(dose), float(dose.mean()), float(dose.std()))

    @property
    def spline(self) -> Spline:
        return Spline(self.knots, self.heaps)

    @property
    def _range(self) -> tuple[float, float]:
        return min(self.knots + self.heaps), max(self.knots + self.heaps)

    def labels(self, dose: np.ndarray, reference: object) -> tuple[float, ...]:
        """The doses that `predict` and `effect` show by default, with the reference first."""
        grid = np.unique(np.quantile(dose, np.linspace(0.025, 0.975, _LABELS))).tolist()
        low, high = self._range
        if reference is None:
            return tuple(grid)
        if not (is_number(reference) and low <= reference <= high):  # type: ignore[operator]
            raise ValueError(f"reference must be a dose from {low:g} to {high:g}; got {reference!r}.")
        return float(reference), *grid  # type: ignore[arg-type]

    def __call__(self, dose: Tensor) -> Tensor:
        """Return (n, G + 1), for float64 doses on the CPU."""
        for heap in self.heaps:  # single precision must not move a dose off its heap
            is_near = (dose - heap).abs() < 1e-3 * self.spread
            dose = torch.where(is_near & (dose.float() == dose.new_tensor(heap).float()), heap, dose)
        return torch.cat([self.spline(dose), ((dose - self.mean) / self.spread)[:, None]], 1)

    def warn_of_extrapolation(self, dose: Tensor) -> None:
        low, high = self._range
        if outside := int(((dose - dose.clamp(low, high)).abs() > 1e-6 * (high - low)).sum()):
            warn(
                f"z has {outside:,} doses outside the fitted range, {low:g} to {high:g}. The model does not "
                "extrapolate: they get the prediction at its nearer end."
            )

    def doses(self, treatment: Tensor) -> Tensor:
        """Decode (n, G + 1) to the doses (n,)."""
        dose = treatment[:, -1] * self.spread + self.mean
        for column, heap in enumerate(self.heaps, len(self.knots) + 2):
            dose = dose.masked_fill(treatment[:, column] == 1, heap)
        return dose

    def mixing(self, treatment: Tensor) -> Tensor:
        """What each head adds to the coefficients, (H, G): a level, a slope, and then local departures."""
        features = self.spline.dose_features(self.doses(treatment))
        rank = features[:, RANK, None]
        return torch.cat([torch.ones_like(rank), rank / 2, self.spline.coarser(_PIECES, features)], 1).T


def strata(treatment: Tensor) -> Tensor:
    """The groups, or a dose's quartiles. Folds and batches are stratified by these."""
    if treatment.ndim == 1:
        return treatment
    ranks = treatment[:, -1].argsort().argsort()
    return ranks * _STRATA // len(treatment)


def factual(values: Tensor, treatment: Tensor) -> Tensor:
    """From values under every treatment (..., n, G), take those under the one that each row received."""
    if treatment.is_floating_point():
        return (values * treatment[..., :-1].to(values.dtype)).sum(-1)
    return values.gather(-1, treatment[..., None])[..., 0]
