"""How well a model predicts the potential outcomes of new rows, by a score that needs no true effects."""

import math

import torch
from torch import Tensor

from torchcfd.nn import CFDWeights
from torchcfd.support.scaling import rescale

_RIDGE = 0.1  # squared errors are noisy, so the weights are kept more even than the layer's default would
_MOST_EXACT_ROWS = 10_000


def balanced_r_squared(rows: Tensor, z: Tensor, y: Tensor, predicted: Tensor, weight: Tensor | None) -> float:
    """Each group counts equally, and is weighted toward all the rows. A floating-point z is a dose.

    The weights depend on the rows alone, so that models can be compared. All tensors are on the CPU.
    """
    points = rescale(rows.flatten(1).to(torch.float64, copy=True), len(rows), "standardize")
    is_dose = z.is_floating_point()
    solver = "low_rank" if len(rows) > _MOST_EXACT_ROWS else "auto"
    masses = CFDWeights(ridge=_RIDGE, continuous=is_dose, solver=solver)(points, z, sample_weight=weight)
    if not is_dose:
        masses = masses / z.bincount()[z]
    masses = masses / masses.sum()
    spread = float(masses @ (y - masses @ y).square())
    return 1 - float(masses @ (y - predicted).square()) / spread if spread else math.nan
