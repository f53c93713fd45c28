"""Whether a sample and its weights can carry an estimate and an interval."""

from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import Variable, find_gaps, warn_of_gaps
from torchcfd.checks.suspects import inspect_covariates, inspect_labels, inspect_numbers
from torchcfd.inference.draws import clusters_in_cells, units
from torchcfd.inference.estimators import Estimator, group_masses
from torchcfd.inference.influence import fixed_weight_error
from torchcfd.inference.measures import MEASURES
from torchcfd.inference.sample import Sample
from torchcfd.support.warnings import warn

_OTHER_WEIGHTS = 0.05  # in relative distance; rounding and a solver's tolerance stay far below
_WEAK_F = 10
_FEW_CLUSTERS = 30
_LEAST_EFFECTIVE_ROWS = 10


def inspect_sample(sample: Sample, method: Any, outcomes: tuple[str, ...], names: list[str]) -> None:
    """What a table's door checks by name, for tensors: suspicious values, and overlap."""
    n = len(sample.x)
    values = on_host(sample.values)
    points = sample.points.detach().double().cpu().numpy()
    inspect_covariates(names, points)
    for name, column in zip((*outcomes, "treatment"), values.T, strict=False):
        inspect_numbers(f"The column {name!r}", column, scaled=False)
    if sample.sample_weight is not None:
        inspect_numbers("sample_weight", on_host(sample.sample_weight), scaled=False)
    inspect_labels("z", sample.z.unique().tolist())
    warn_of_single_target(method, sample.target)

    target = on_host(sample.target_masses)
    group = on_host(sample.group)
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
    own = place[:-cells]
    theirs = place[-cells:]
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
    own = sample.solve(method).weights.double()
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
    values = sample.values[sample.cells >= 0]
    last = values[:, -1]
    if sample.instrumented and bool((last == last[0]).all()):
        raise ValueError(
            f"The treatment is {last[0].item():g} on every row: the first stage is zero, and there is "
            "no LATE."
        )
    if sample.measure != "difference":
        _check_measure(sample, values)
    if not needs_spread:
        return
    counts, unit = (
        (sample.counts, "row") if sample.cluster is None else (clusters_in_cells(sample), "cluster")
    )
    if 1 in counts:
        raise ValueError(
            f"Group {sample.cell_names[counts.index(1)]} has a single {unit}, too few for an interval or an "
            "outcome model. The weighted difference alone takes inference=None and outcome_model=None."
        )
    if sample.cluster is not None:
        warn_of_few_clusters(units(sample)[0], dict(zip(sample.cell_names, counts, strict=True)))


def warn_of_few_clusters(total: int, by_group: dict[str, int]) -> None:
    name, fewest = min(by_group.items(), key=lambda item: item[1], default=("", total))
    if total < _FEW_CLUSTERS or fewest < _FEW_CLUSTERS / 3:
        among = f", and group {name} lies in {fewest}" * (fewest < total)
        warn(
            f"There are only {total} clusters{among}. The interval is widened for so few clusters, but is "
            f"rough: it wants {_FEW_CLUSTERS} or more, and {_FEW_CLUSTERS // 3} for each group."
        )


def _check_measure(sample: Sample, values: Tensor) -> None:
    asked = f"measure={sample.measure!r}"
    if sample.instrumented:
        raise ValueError(f"{asked} is not available with an instrument. The LATE is a difference.")
    if sample.groups == 1:
        raise ValueError(f"{asked} compares groups, but there is only one. Its mean is the default result.")
    low, high = (float(each) for each in values.detach().aminmax())
    if sample.measure == "odds_ratio" and (low < 0 or high > 1):
        raise ValueError(
            f"{asked} needs outcomes of zeros and ones, but they run from {low:g} to {high:g}. Recode them, "
            "or use measure='ratio'."
        )


def check_means(sample: Sample, outcomes: tuple[str, ...], means: Tensor) -> None:
    """A ratio needs means that have a logarithm, in the rows themselves and as they are estimated."""
    if sample.measure == "difference":
        return
    members = sample.cell_members()
    raw = torch.einsum("nsg,nk->sgk", members, sample.values.detach()) / members.sum(0)[..., None]
    ceiling = MEASURES[sample.measure].ceiling
    for each in (raw.where((raw == 0) | (raw == ceiling), means), means):
        for s, g, k in (~((each > 0) & (each < ceiling))).nonzero()[:1].tolist():
            raise ValueError(
                f"measure={sample.measure!r} needs each group's mean above "
                f"zero{' and below one' * (ceiling == 1)}, but that of {outcomes[k]!r} in group "
                f"{sample.names[g]}{sample.population_names[s]} is {each[s, g, k]:.3g}. With no events, or "
                "negative values, use measure='difference'."
            )


def check_reliability(estimator: Estimator, weights: Tensor, means: Tensor, *, has_interval: bool) -> None:
    if estimator.figures.least_first_stage is not None:
        _check_first_stage(
            estimator, weights, estimator.figures.first_stage(means), estimator.figures.least_first_stage
        )
    if has_interval:
        _check_effective_rows(estimator, weights)


def _check_first_stage(estimator: Estimator, weights: Tensor, first_stage: Tensor, least: float) -> None:
    sample = estimator.sample
    errors = fixed_weight_error(estimator, weights)[..., -1].flatten().tolist()
    names = [name + where for where in sample.population_names for name in sample.contrast_names]
    for name, stage, error in zip(names, first_stage.flatten().tolist(), errors, strict=True):
        if abs(stage) <= least:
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
    sample = estimator.sample
    masses = estimator.all_masses(weights).flatten(0, 1)
    rows, cell = torch.min(masses.sum(1).square() / masses.square().sum(1), 0)
    if round(float(rows), 1) < _LEAST_EFFECTIVE_ROWS:
        part, group = divmod(int(cell), sample.groups)
        warn(
            f"Group {sample.names[group]}{sample.population_names[part]} has an effective sample size of "
            f"{float(rows):.1f}, too small for a reliable interval. Check the overlap, or raise ridge."
        )
