"""Whether a sample and its weights can carry an estimate and an interval."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import Variable, find_gaps, warn_of_gaps
from torchcfd.checks.suspects import inspect_covariates, inspect_labels, inspect_numbers
from torchcfd.inference.estimators import Estimator, group_masses
from torchcfd.inference.influence import fixed_weight_error
from torchcfd.inference.sample import Sample
from torchcfd.support.warnings import warn

_OTHER_WEIGHTS = 0.05  # in relative distance; rounding and a solver's tolerance stay far below
_WEAK_F = 10
_LEAST_EFFECTIVE_ROWS = 10


def inspect_sample(sample: Sample, method: Any, outcomes: tuple[str, ...], names: list[str]) -> None:
    """What a table's door checks by name, for tensors: suspicious values, and overlap."""
    n, values = len(sample.x), on_host(sample.values)
    points = sample.points.detach().double().cpu().numpy()
    inspect_covariates(names, points)
    for name, column in zip((*outcomes, "treatment"), values.T, strict=False):
        inspect_numbers(f"The column {name!r}", column, scaled=False)
    if sample.sample_weight is not None:
        inspect_numbers("sample_weight", on_host(sample.sample_weight), scaled=False)
    inspect_labels("z", sample.z.unique().tolist())
    warn_of_single_target(method, sample.target)

    target, group = on_host(sample.target_masses), on_host(sample.group)
    focal = int(group[target[:n].argmax()]) if sample.target is None and method.estimand != "ate" else None
    gaps = find_gaps([Variable(*each) for each in zip(names, points.T, strict=True)], group, target, focal)
    remedy = "The estimate there is an extrapolation. Drop those rows, or change the estimand."
    warn_of_gaps(gaps, [f"Group {name}" for name in sample.names], remedy)


def warn_of_single_target(method: Any, target: Tensor | None) -> None:
    if target is not None and len(target) == 1 and hasattr(method, "kernel"):
        warn(
            "The target has one row, so the weights go to the rows that are nearest to that point. If it "
            "holds a population's means, match those with balance(method='entropy'), and pass "
            "fixed_target=True for the effect."
        )


def warn_of_cells(sample: Sample) -> None:
    """A sample from a population would repeat its rows as the data do. A table of cells has each once."""
    if sample.target is None or sample.fixed_target or not 1 < (cells := len(sample.target)) <= len(sample.x):
        return
    place = sample.points.detach().unique(dim=0, return_inverse=True)[1]
    own, theirs = place[:-cells], place[-cells:]
    repeats = len(own) >= 2 * len(own.unique()) and torch.isin(own, theirs).double().mean() > 0.5
    weight = sample.target_weight
    counts = bool((weight % 1 == 0).all()) and max(len(c.unique()) for c in sample.target.T) <= cells / 2
    if len(theirs.unique()) == cells and (repeats or (sample.target_is_weighted and counts)):
        warn(
            f"The target's {cells:,} rows look like the cells of a table, but the interval takes them for a "
            f"sample of {cells:,}, and is then too long. If they describe the population, pass "
            "fixed_target=True."
        )


@torch.no_grad()
def resampled_method(sample: Sample, method: Any, weights: Tensor) -> Any:
    """Return the method, if these are its weights. Otherwise the draws must keep them, and get them."""
    own = method.solve(**sample.problem()).weights.double()
    given, own = (group_masses(each, sample.group, sample.groups) for each in (weights, own))
    distance = float(((given - own).norm(dim=1) / own.norm(dim=1)).max())
    if distance <= _OTHER_WEIGHTS:
        return method
    warn(
        f"The weights given are not those of method, from which they differ by {distance:.0%}. So the draws "
        "keep them fixed, and the interval leaves out how they were estimated."
    )
    return weights.detach()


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
