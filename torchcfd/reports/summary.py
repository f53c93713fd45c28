"""What `print(fit)` says."""

from typing import Any, NamedTuple

import numpy as np

from torchcfd.baselines.methods import IPW, Comparison
from torchcfd.checks.overlap import Gap
from torchcfd.checks.weights import effective_size
from torchcfd.nn.weights import CFDWeights
from torchcfd.reports.overlap import has_no_gaps_to_find, overlap_lines
from torchcfd.reports.population import describe_population, population_name
from torchcfd.results.result import missing_outcomes
from torchcfd.solvers import Solution
from torchcfd.support.display import Grid
from torchcfd.support.words import count, listing
from torchcfd.tables.groups import Groups, Roles
from torchcfd.tables.study import Study

_LARGEST = 3
_SCALED = {
    "standardize": "each divided by its standard deviation",
    "minmax": "each scaled to [0, 1]",
    "mahalanobis": "whitened (Mahalanobis)",
    None: "not rescaled",
}


class Weighted(NamedTuple):
    """The parts of a fit that the reports describe."""

    study: Study
    weights: np.ndarray  # of the rows with a positive sampling weight
    gaps: list[Gap]
    method: Any
    layer: CFDWeights  # holds the kernel, and is the `method` unless that is a baseline
    scale: str | None


def summary(
    fit: Weighted, solution: Solution, imbalance: dict[str, tuple[float, float]] | None, tuning: Any
) -> list[str | Grid]:
    study = fit.study
    weights = fit.weights
    blocks: list[str | Grid] = [
        _title(study, fit.method),
        "\n".join(_design(study, weights) + _covariates(study, fit.scale)),
        _groups(study, weights),
        *describe_population(study),
    ]
    if not has_no_gaps_to_find(study):
        blocks.append("\n".join(overlap_lines(study, fit.gaps)))
    kernel = _kernel(fit, solution, tuned=tuning is not None)
    if imbalance is None:
        blocks.append(
            "The CFD before and after takes a pass over all pairs of rows: call squared_cfd() for it."
        )
    else:
        rows = [[name, *(f"{value:.4g}" for value in both)] for name, both in imbalance.items()]
        # With two groups and one of them the target, the two lines would be the same.
        if len(study.groups) == 2 and study.target_group is not None and study.observed is None:
            rows = rows[:1]
        blocks.append(Grid([["squared CFD", "before", "after"], *rows]))
    blocks.append(f"{kernel}\n{_ending(solution)}")
    return blocks if tuning is None else [*blocks, str(tuning)]


def _title(study: Study, method: Any) -> str:
    name = method.title if isinstance(method, Comparison) else "CFD"
    if isinstance(method, IPW):
        name += " (Hájek)" if method.normalized else " (Horvitz-Thompson)"
    aim = "LATE" if study.received is not None else (study.option or study.estimand).upper()
    purpose = f"for the {aim}" if study.target is None else "toward a target sample"
    if study.target is None and len(study.groups) == 1:
        purpose = f"for the dose {study.dose.name}" if study.dose else "toward all rows"
    return f"{name} weights {purpose}, on {count(study.sample.table.rows, 'row')}"


def _design(study: Study, weights: np.ndarray) -> list[str]:
    groups = study.groups
    focal = study.target_group
    column = f"the {groups.column.role} {groups.column.name}"
    if study.dose is not None:
        lines = [
            "The rows are weighted until the dose is independent of the covariates, and both keep their "
            "distributions."
        ]
        if study.target is not None:
            lines = [
                "The rows are weighted until the dose is independent of the covariates, and those have the "
                f"distribution of the target's {count(len(study.target), 'row')}."
            ]
    elif len(groups) == 1 and study.target is None:
        lines = []
    elif study.target is not None:
        who = "The sample" if len(groups) == 1 else f"Each group of {column}"
        lines = [f"{who} is weighted toward the target's {count(len(study.target), 'row')}."]
    elif study.tilt is not None:
        lines = [f"Each group of {column} is weighted toward {population_name(study)}."]
    elif focal is None:
        lines = [f"Each group of {column} is weighted toward the whole sample."]
    else:
        who = f"The group {groups.describe(1 - focal)}" if len(groups) == 2 else "Every other group"
        lines = [f"{who} is weighted toward {groups.describe(focal)}."]
    if study.amount is not None:
        means = study.masses(weights)[:-1, : len(weights)] @ study.amount.values
        parts = [f"{mean:,.4g} where {groups.describe(code)}" for code, mean in enumerate(means)]
        lines.append(
            f"First stage: after weighting, the mean of {study.amount.name} is {' and '.join(parts)}."
        )
    elif study.uptake is None:
        lines += _treated(groups, study.roles)
    else:
        lines += _treated(*study.uptake)
        if study.uptake[1].treated is not None:
            shares = study.masses(weights)[:-1, : len(weights)] @ study.took_treatment()
            parts = [f"{share:.1%} of {groups.describe(code)}" for code, share in enumerate(shares)]
            lines.append(f"First stage: after weighting, {' and '.join(parts)} are treated.")
    if study.strata is not None:
        strata = f"{len(study.strata.labels):,} strata of {study.strata.name}"
        lines.append(f"Balanced inside each of the {strata}, which keep their shares of the target.")
    if study.observed is not None:
        lines.append(missing_outcomes(int((~study.observed).sum()), len(study.observed)))
    if study.sample.weights is not None:
        zeros = study.sample.table.rows - len(study.sample)
        aside = f" They are zero in {count(zeros, 'row')}, not counted below." if zeros else ""
        lines.append(f"Sampling weights are included.{aside}")
    return lines


def _treated(groups: Groups, roles: Roles) -> list[str]:
    if len(groups) != 2:
        return []
    if roles.treated is None:
        return [f"No level of {groups.column.name} is marked as treated: an effect needs focal=."]
    return [f"Treated: {groups.describe(roles.treated)} ({roles.reason})."]


def _covariates(study: Study, scale: str | None) -> list[str]:
    if not study.features:
        return ["Covariates: none."]
    used = sum(not feature.constant for feature in study.features)
    lines = [f"Covariates: {listing(study.covariates, 20, str)}; {count(used, 'column')}, {_SCALED[scale]}."]
    constant = [f.source for f in study.features if f.constant and not f.is_flag]
    if constant:
        lines.append(f"Constant, so without influence: {listing(constant, len(constant), str)}.")
    rows = len(study.sample)
    flags = [f"{f.source} ({int(f.values[:rows].sum()):,})" for f in study.features if f.is_flag]
    if flags:
        lines.append(f"Missing values, filled in and flagged: {listing(flags, 20, str)}.")
    return lines


def _groups(study: Study, weights: np.ndarray) -> Grid:
    before, after = (effective_size(study.masses(w)[:-1]) for w in (None, weights))
    sample = study.sample
    places = np.arange(sample.table.rows)[sample.kept]
    names = places if sample.table.index is None else sample.table.index[places]
    rows = [["group", "rows", "ESS before", "ESS after", "zeros", "largest weights (row)"]]
    for code in range(len(study.groups)):
        is_member = study.groups.codes == code
        if study.observed is not None:
            is_member = is_member & study.observed
        members = np.flatnonzero(is_member)
        of_group = weights[members]
        top = members[np.argsort(-of_group, kind="stable")[:_LARGEST]]
        largest = ", ".join(f"{weights[i]:.3f} ({names[i]})" for i in top)
        if np.ptp(of_group) < 1e-9:
            largest = f"all {of_group[0]:.4g}"
        zeros = int((of_group == 0).sum())
        sizes = [f"{len(members):,}", f"{before[code]:,.2f}", f"{after[code]:,.2f}", f"{zeros:,}"]
        rows.append([study.groups.describe(code), *sizes, largest])
    return Grid(rows)


def _kernel(fit: Weighted, solution: Solution, tuned: bool) -> str:
    layer = fit.layer
    parts = ["tuned" if tuned else " ".join(repr(layer.kernel).split())]
    if fit.method is not layer:
        return f"Kernel, only for the CFD: {parts[0]}."
    if solution.bandwidth is not None and solution.bandwidth.numel() == 1:
        parts.append(f"bandwidth {solution.bandwidth.item():.7g}")
    ridge: Any = layer.ridge
    parts.append(f"ridge {ridge}" if isinstance(ridge, str) else f"ridge {float(ridge):.5g}")
    if layer.estimand == "ate" and len(fit.study.groups) > 1:
        parts.append("three-way" if layer.three_way else "two-way")
    if layer.moments:
        tolerance = f" within {layer.moment_tolerance:g}" if layer.moment_tolerance else ""
        parts.append(f"moments {layer.moments}{tolerance}")
    if layer.max_weight is not None:
        parts.append(f"max_weight {layer.max_weight:g}")
    return " ".join([f"Kernel: {', '.join(parts)}.", *bound_note(fit)])


def bound_note(fit: Weighted) -> list[str]:
    if fit.layer.max_weight is None or fit.study.sample.weights is None:
        return []
    return [
        f"max_weight bounds the adjustment: a weight is at most {fit.layer.max_weight:g} times its "
        "row's sampling weight, with both scaled to a mean of one in the group."
    ]


def _ending(solution: Solution) -> str:
    outcome = "converged" if solution.converged else "DID NOT CONVERGE"
    error = solution.approximation_error
    return (
        f"Solver: {solution.solver} on the {solution.backend} back end, {outcome} after "
        f"{count(int(solution.iterations), 'iteration')}, residual {float(solution.residual):.1e}"
        + ("." if error is None else f", approximation error {float(error):.1e}.")
    )
