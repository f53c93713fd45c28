"""Intervals that allow for the bias that the weights leave, and the warning when it is large."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.corrected import Verdict
from torchcfd.inference.effect import Uncertainty
from torchcfd.inference.sample import Sample
from torchcfd.support.warnings import warn

_TOLERATED_SHIFT = 1.0  # in standard errors
_TOLERATED_IMBALANCE = 0.25  # in standard deviations


def _around(estimate: Tensor, margin: Tensor, error: Tensor) -> Uncertainty:
    return Uncertainty(*torch.stack([estimate - margin, estimate + margin, error]).cpu().numpy())


def normal_interval(
    estimate: Tensor, error: Tensor, level: float, shift: Tensor | None = None
) -> Uncertainty:
    """With a `shift`, the standard error is the root mean squared error."""
    quantile = NormalDist().inv_cdf
    if shift is None:
        return _around(estimate, quantile((1 + level) / 2) * error, error)
    total = torch.hypot(error, shift)
    # At levels below about 92%, the first bound alone would fall short of a large shift.
    margin = torch.maximum(quantile((1 + level) / 2) * total, shift.abs() + quantile(level) * error)
    return _around(estimate, margin, total)


def student_quantile(share: float, freedom: Tensor) -> Tensor:
    """By Newton's method on the integral of the density, for a `share` above one half."""
    freedom = freedom.clamp(max=1e7)[..., None]
    nodes, sizes = (freedom.new_tensor(each) for each in np.polynomial.legendre.leggauss(64))
    peak = ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma() - (torch.pi * freedom).log() / 2

    def density(t: Tensor) -> Tensor:
        return (peak - (freedom + 1) / 2 * (t.square() / freedom).log1p()).exp()

    t = torch.full_like(freedom, NormalDist().inv_cdf(share))
    for _ in range(20):  # it rises to the root from below, since the integral is concave
        area = t / 2 * (sizes * density(t / 2 * (nodes + 1))).sum(-1, keepdim=True)
        t = t + (share - 0.5 - area) / density(t)
    return t[..., 0]


def student_interval(estimate: Tensor, verdict: Verdict, level: float) -> Uncertainty:
    margin = student_quantile((1 + level) / 2, verdict.freedom) * verdict.error
    return _around(estimate, margin, verdict.error)


def allow_for_bias(found: Uncertainty, estimate: np.ndarray, verdict: Verdict, level: float) -> Uncertainty:
    """Stretch an interval until it holds the estimate, and the interval of the corrected one."""
    shift, error = on_host(verdict.shift), on_host(verdict.error)
    margin = NormalDist().inv_cdf((1 + level) / 2) * error
    return replace(
        found,
        lower=np.minimum.reduce([found.lower, estimate, estimate - shift - margin]),
        upper=np.maximum.reduce([found.upper, estimate, estimate - shift + margin]),
        std_error=np.hypot(np.maximum(found.std_error, error), shift),
    )


def warn_of_bias(
    sample: Sample, outcomes: tuple[str, ...], verdict: Verdict, first_stage: Tensor, *, allowed_for: bool
) -> None:
    rounding = sample.rounding / (first_stage.abs()[:, None] if sample.instrumented else 1)
    ratios = (verdict.shift.abs() / (verdict.error + rounding)).nan_to_num(0.0)
    row, column = divmod(int(ratios.argmax()), len(outcomes))
    if ratios[row, column] > _TOLERATED_SHIFT:
        interval = "The interval is widened for it" if allowed_for else "This interval does not allow for it"
        warn(
            f"The imbalance left after weighting shifts the estimate for {outcomes[column]} "
            f"({sample.contrast_names[row]}) by about {verdict.shift[row, column]:.2g}, or "
            f"{ratios[row, column]:.1f} times its sampling error. {interval}. Use torchcfd.estimate, which "
            "corrects the estimate; on tensors, use outcome_model='kernel'."
        )


@torch.no_grad()
def warn_of_imbalance(sample: Sample, masses: Tensor, columns: list[str]) -> None:
    """For an interval with no allowance for bias: a difference in a mean that is large, and no chance."""
    points, masses = sample.points.double(), masses / masses.sum(1, keepdim=True)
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
