"""The checks of overlap and of the weights that `balance` makes on a table, for a sample of tensors."""

import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import find_gaps, warn_of_gaps
from torchcfd.checks.variables import Variable
from torchcfd.checks.weights import warn_of_single_target, warn_of_thin_groups
from torchcfd.samples.masses import group_masses
from torchcfd.samples.sample import Sample


def covariate_variables(sample: Sample) -> list[Variable]:
    """The user's columns of x, over the rows and then any target's."""
    columns = on_host(sample.points.double()).T[: len(sample.covariates.sources)]
    return [Variable(*pair) for pair in zip(sample.covariates.descriptions, columns, strict=False)]


def inspect_overlap(sample: Sample, variables: list[Variable]) -> None:
    if sample.target is not None and sample.balancer.kernel is not None and not sample.balancer.holds_moments:
        warn_of_single_target(len(sample.target.x))
    target = on_host(sample.target_masses)
    gaps = find_gaps(variables, on_host(sample.group), target, sample.focal, sample.cluster_codes)
    remedy = "The estimate there is an extrapolation. Drop those rows, or change the estimand."
    warn_of_gaps(gaps, [f"Group {name}" for name in sample.group_names], remedy)


def inspect_weights(sample: Sample, weights: Tensor) -> None:
    masses = group_masses(weights.detach(), sample.group, sample.groups)
    masses = torch.nn.functional.pad(masses, (0, len(sample.points) - len(sample.x)))
    warn_of_thin_groups(
        on_host(torch.cat([masses, sample.target_masses[None]])),
        on_host(sample.group),
        sample.cell_sizes,
        [f"group {name}" for name in sample.group_names],
        ((variable.name, variable.values) for variable in covariate_variables(sample)),
        remedy="consider a narrower population",
    )
