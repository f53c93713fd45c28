"""Intervals that allow for the bias that the weights leave, and the warning when it is large."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.distributions import quantile
from torchcfd.inference.effect import Uncertainty
from torchcfd.inference.influence import Verdict
from torchcfd.inference.measures import Slopes
from torchcfd.inference.sample import Sample
from torchcfd.support.warnings import warn

_TOLERATED_SHIFT = 1.0  # in standard errors
_TOLERATED_IMBALANCE = 0.25  # in standard deviations


def _around(estimate: Tensor, margin: Tensor, error: Tensor) -> Uncertainty:
    return Uncertainty(*torch.stack([estimate - margin, estimate + margin, error]).cpu().numpy())


def margin_with_shift(error: Tensor, shift: Tensor, level: float, freedom: Tensor | None) -> Tensor:
    # At levels below about 92%, the first bound alone would fall short of a large shift.
    around = quantile((1 + level) / 2, freedom) * torch.hypot(error, shift)
    return torch.maximum(around, shift.abs() + quantile(level, freedom) * error)


def shifted_interval(estimate: Tensor, verdict: Verdict, level: float, freedom: Tensor | None) -> Uncertainty:
    """Its standard error is the root mean squared error."""
    margin = margin_with_shift(verdict.net, verdict.shift, level, freedom)
    return _around(estimate, margin, torch.hypot(verdict.net, verdict.shift))


def student_interval(estimate: Tensor, verdict: Verdict, level: float) -> Uncertainty:
    return _around(estimate, quantile((1 + level) / 2, verdict.freedom) * verdict.error, verdict.error)


def allow_for_bias(
    found: Uncertainty, estimate: np.ndarray, verdict: Verdict, level: float, freedom: Tensor | None
) -> Uncertainty:
    """Stretch an interval until it holds the estimate, and the interval of the corrected one."""
    shift = on_host(verdict.shift)
    error = on_host(verdict.error)
    margin = on_host(quantile((1 + level) / 2, freedom) * verdict.error)
    return replace(
        found,
        lower=np.minimum.reduce([found.lower, estimate, estimate - shift - margin]),
        upper=np.maximum.reduce([found.upper, estimate, estimate - shift + margin]),
        std_error=np.hypot(np.maximum(found.std_error, error), shift),
    )


def warn_of_bias(
    sample: Sample, outcomes: tuple[str, ...], verdict: Verdict, slopes: Slopes, *, allowed_for: bool
) -> None:
    rounding = sample.rounding * slopes.own.abs().amax(2)
    ratios = (verdict.shift.abs() / (verdict.error + rounding)).nan_to_num(0.0)[:, : len(sample.contrast)]
    part, row, column = map(int, np.unravel_index(int(ratios.argmax()), ratios.shape))
    if ratios[part, row, column] > _TOLERATED_SHIFT:
        scale = "" if sample.measure == "difference" else " on the log scale"
        interval = "The interval is widened for it" if allowed_for else "This interval does not allow for it"
        warn(
            f"The imbalance left after weighting shifts the estimate for {outcomes[column]} "
            f"({sample.contrast_names[row]}{sample.population_names[part]}) by about "
            f"{verdict.shift[part, row, column]:.2g}{scale}, or "
            f"{ratios[part, row, column]:.1f} times its sampling error. {interval}. Use torchcfd.estimate, "
            "which corrects the estimate; on tensors, use outcome_model='kernel'."
        )


@torch.no_grad()
def warn_of_imbalance(sample: Sample, masses: Tensor, columns: list[str]) -> None:
    """For an interval with no allowance for bias: a difference in a mean that is large, and no chance."""
    points = sample.points.double()
    masses = masses / masses.sum(1, keepdim=True)
    gaps = sample.contrast @ torch.nn.functional.pad(masses, (0, len(points) - len(sample.x)))
    gaps = gaps - sample.target_masses if sample.groups == 1 else gaps
    spread, mean = torch.std_mean(points, 0)
    sizes = (gaps @ (points - mean) / spread).abs().nan_to_num(0.0, 0.0)
    sizes = sizes * (sizes > 4.5 * gaps.norm(dim=1, keepdim=True))
    if sizes.max() > _TOLERATED_IMBALANCE:
        warn(
            f"After weighting, the means of {columns[int(sizes.amax(0).argmax())]} still differ by "
            f"{sizes.max():.2f} standard deviations, and this interval does not allow for that imbalance. "
            "Use torchcfd.estimate, or CFD weights with inference='influence'."
        )
