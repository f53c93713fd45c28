"""Whether a sample and its weights can carry an estimate and an interval."""

import torch
from torch import Tensor

from torchcfd.support.warnings import warn
from torchcfd.inference.estimators import Estimator
from torchcfd.inference.influence import fixed_weight_error
from torchcfd.inference.sample import Sample

_WEAK_F = 10
_LEAST_EFFECTIVE_ROWS = 10


def check_sample(sample: Sample, *, needs_spread: bool) -> None:
    last = sample.values[:, -1]
    if sample.instrumented and bool((last == last[0]).all()):
        raise ValueError(
            f"The treatment is {last[0].item():g} on every row: the first stage is zero, and there is "
            "no LATE."
        )
    if needs_spread and 1 in sample.counts:
        raise ValueError(
            f"Group {sample.names[sample.counts.index(1)]} has a single row, too few for an interval or an "
            "outcome model. The weighted difference alone takes inference=None and outcome_model=None."
        )


def check_reliability(
    estimator: Estimator, weights: Tensor, first_stage: Tensor, *, has_interval: bool
) -> None:
    if estimator.sample.instrumented:
        _check_first_stage(estimator, weights, first_stage)
    if has_interval:
        _check_effective_rows(estimator, weights)


def _check_first_stage(estimator: Estimator, weights: Tensor, first_stage: Tensor) -> None:
    errors = fixed_weight_error(estimator, weights)[:, -1].tolist()
    for name, stage, error in zip(estimator.sample.contrast_names, first_stage.tolist(), errors, strict=True):
        if abs(stage) <= estimator.least_first_stage:
            raise ValueError(
                f"The first stage ({name}) is zero: the instrument does not move the treatment, so "
                "there is no LATE."
            )
        if stage**2 < _WEAK_F * error**2:
            warn(
                f"The instrument is weak: the first stage ({name}) is {stage:.3g} with standard error "
                f"{error:.2g}, so F = {(stage / error) ** 2:.1f}, below {_WEAK_F}. The LATE and its "
                "interval are unreliable."
            )


def _check_effective_rows(estimator: Estimator, weights: Tensor) -> None:
    masses = estimator.masses(weights)
    rows, group = torch.min(masses.sum(1).square() / masses.square().sum(1), 0)
    if round(float(rows), 1) < _LEAST_EFFECTIVE_ROWS:
        warn(
            f"Group {estimator.sample.names[int(group)]} has an effective sample size of {float(rows):.1f}, "
            "too small for a reliable interval. Check the overlap, or raise ridge."
        )
