"""One whole sample with its outcomes, as `estimate_effect` and `tune` take it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.arrays import paired
from torchcfd.checks.findings import Findings
from torchcfd.checks.tensors import as_points, as_row_values, as_tensor
from torchcfd.support.devices import near_float64


class Observations(NamedTuple):
    x: Tensor  # (n, d)
    z: Tensor  # (n,) integers
    values: Tensor  # (n, K) float64: the outcomes, and then any treatment
    sample_weight: Tensor | None  # (n,) float64
    weights: Tensor | None

    def take(self, rows: Tensor) -> "Observations":
        return Observations._make(None if each is None else each[rows] for each in self)


def read_points(value: Any, name: str, findings: Findings, like: Tensor | None = None) -> Tensor:
    points = as_tensor(value, name, like, exact=True)
    if points.ndim > 2:
        raise ValueError(
            f"{name} must have shape (rows, columns); got {tuple(points.shape)}. For a batch of point "
            "estimates, use weighted_effect."
        )
    findings.finite(points, name)
    return as_points(points if points.is_floating_point() else points.double(), name, like)


def read_weights(value: Any, name: str, points: Tensor, findings: Findings, of: str = "x") -> Tensor | None:
    if value is not None:
        value = as_row_values(value, name, points, of, batched=False).double()
        findings.weights(value, name, some=True)
    return value


def read_rows(
    x: Any, z: Any, y: Any, treatment: Any, sample_weight: Any, weights: Any = None
) -> Observations:
    given = paired(x=x, z=z, y=y, weights=weights, treatment=treatment, sample_weight=sample_weight)
    x, z, y, weights, treatment, sample_weight = map(near_float64, given)
    findings = Findings()
    x = read_points(x, "x", findings)
    z = as_row_values(z, "z", x, batched=False)
    y = as_tensor(y, "y", x, exact=True)
    if y.ndim != 2 or len(y) != len(x) or not y.shape[1]:  # it is not a matrix of outcomes
        y = as_row_values(y, "y", x, batched=False)[:, None]
    findings.labels(z)
    findings.finite(y, "y")
    if treatment is not None:
        treatment = as_row_values(treatment, "treatment", x, batched=False)
        findings.finite(treatment, "treatment")
        y = torch.cat([y.double(), treatment.double()[:, None]], 1)
    sample_weight = read_weights(sample_weight, "sample_weight", x, findings)
    weights = read_weights(weights, "weights", x, findings)
    findings.report()
    return Observations(x, z.long(), y.double(), sample_weight, weights)
