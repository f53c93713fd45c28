"""What a table's door checks by name, for tensors: suspicious values, overlap, and the weights' origin."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.support.warnings import warn
from torchcfd.checks.overlap import Variable, find_gaps, warn_of_gaps
from torchcfd.checks.suspects import inspect_labels, inspect_numbers
from torchcfd.inference.estimators import group_masses
from torchcfd.inference.sample import Sample

_OTHER_WEIGHTS = 0.05  # in relative distance; rounding and a solver's tolerance stay far below


def inspect_sample(sample: Sample, method: Any, outcomes: tuple[str, ...], names: list[str]) -> None:
    n, values = len(sample.x), sample.values.detach().cpu().numpy()
    points = sample.points.detach().double().cpu().numpy()
    for name, column in zip(names, points.T, strict=True):
        inspect_numbers(f"The covariate {name}", column, scaled=True)
    for name, column in zip((*outcomes, "treatment"), values.T, strict=False):
        inspect_numbers(f"The column {name!r}", column, scaled=False)
    if sample.sample_weight is not None:
        inspect_numbers("sample_weight", sample.sample_weight.detach().cpu().numpy(), scaled=False)
    inspect_labels("z", sample.z.unique().tolist())
    warn_of_single_target(method, sample.target)

    target, group = sample.target_masses.cpu().numpy(), sample.group.cpu().numpy()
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
