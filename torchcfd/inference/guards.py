"""Whether a sample, its weights and its scores can carry an estimate and an interval.

The pipeline runs these for every call. What can be seen before any outcome is read is checked in ``checks``.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.checks.variables import warn_of_hidden_clusters
from torchcfd.checks.weights import LEAST_EFFECTIVE_ROWS, small_sample_cause, warn_of_wide_table
from torchcfd.estimands.estimand import Estimand
from torchcfd.inference.accuracy import Accuracy
from torchcfd.inference.draws import clusters_in_cells
from torchcfd.inference.estimator import Estimator
from torchcfd.inference.request import Request
from torchcfd.inference.tensor_checks import covariate_variables
from torchcfd.inference.variance import std_error_of_sum
from torchcfd.samples.masses import group_masses, population_group_masses
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose

_WEAK_F = 10  # Staiger and Stock's rule of thumb
_FEW_CLUSTERS = 20
_FEW_DEGREES = 6
_TOLERATED_BIAS = 1.0  # in standard errors
_TOLERATED_IMBALANCE = 0.25  # as a standardised mean difference
_CHANCE_IMBALANCE = 4.5  # standard errors of that difference


def guard_sample(sample: Sample, request: Request) -> None:
    choose("fixed_target", sample.target_is_fixed, (True, False))
    if sample.target_is_fixed and sample.target is None and request.resamples:
        raise ValueError(
            f"fixed_target=True holds the target's rows fixed, but target is None, and inference="
            f"{request.inference!r} draws the very rows that are then the target. Use inference='influence'."
        )
    if request.inference is not None or request.model is not None:
        check_cell_sizes(sample, request)
        for way in _one_way_samples(sample):
            _warn_of_few_clusters(way, " in one of the two ways" * (sample.crossed_cluster is not None))
    if request.inference is not None:
        _warn_of_table_cells(sample)
        warn_of_wide_table(len(sample.covariates.sources), len(sample.x))
    if request.inference is not None and sample.cluster is None:
        warn_of_hidden_clusters(covariate_variables(sample), on_host(sample.z))


def guard_weights(
    estimator: Estimator, estimand: Estimand, weights: Tensor, means: Tensor, request: Request
) -> None:
    sample = estimator.sample
    masses = population_group_masses(sample, weights)
    if sample.uptake is not None:
        _warn_of_weak_instrument(estimator, estimand, masses, means)
    if request.inference is not None:
        _warn_of_few_effective_rows(sample, masses)


def guard_accuracy(
    sample: Sample, estimand: Estimand, weights: Tensor, accuracy: Accuracy, request: Request
) -> None:
    if accuracy.bias is not None:
        _warn_of_bias(sample, estimand, accuracy, is_allowed_for=request.inference != "bootstrap")
    elif not request.corrects:
        _warn_of_imbalance(sample, estimand, weights)
    # Clusters limit the degrees of freedom, and have their own guard.
    if sample.cluster is None:
        _warn_of_dominant_rows(sample, estimand, accuracy)


def _cell_name(sample: Sample, cell: int) -> str:
    """A dose has no groups, so its cells are the strata."""
    return f"{'group' if sample.dose is None else 'the'} {sample.cell_names[cell]}"


def _one_way_samples(sample: Sample) -> list[Sample]:
    """The sample under each of its ways to cluster, with the fewest clusters first."""
    ways = sorted(sample.cluster_ways, key=lambda way: int(way.max()))
    return [replace(sample, cluster=way, crossed_cluster=None) for way in ways]


def check_cell_sizes(sample: Sample, request: Request) -> None:
    for way in _one_way_samples(sample) or [sample]:
        _check_units(way, request)


def _check_units(sample: Sample, request: Request) -> None:
    sizes = sample.cell_sizes if sample.cluster is None else clusters_in_cells(sample)
    if sample.clusters == 1:
        raise ValueError("All rows are in a single cluster, too few for an interval.")
    if 1 in sizes:
        name = _cell_name(sample, sizes.index(1))
        unit = "row" if sample.cluster is None else "cluster"
        remedy = " The weighted difference alone takes inference=None and outcome_model=None."
        if request.corrects:
            remedy = " For the weighted difference alone, use balance(...).effect(..., inference=None)."
        raise ValueError(
            f"{name[0].upper()}{name[1:]} has a single {unit}, too few for an interval or an outcome model."
            + remedy * (sample.dose is None)
        )


def _warn_of_few_clusters(sample: Sample, which: str) -> None:
    assert sample.clusters is not None
    sizes = clusters_in_cells(sample)
    fewest = min(sizes)
    if sample.clusters < _FEW_CLUSTERS or fewest < _FEW_CLUSTERS / 2:
        among = f", and {_cell_name(sample, sizes.index(fewest))} lies in {fewest}" * (
            fewest < sample.clusters
        )
        warn(
            f"There are only {sample.clusters} clusters{which}{among}. The interval is widened for so few "
            f"clusters, but is rough: it wants {_FEW_CLUSTERS} or more, and "
            f"{_FEW_CLUSTERS // 2} for each group.",
            cause="few clusters",
        )


def _warn_of_table_cells(sample: Sample) -> None:
    """A sample from a population would repeat its rows as the data do. A table of cells has each once."""
    target = sample.target
    if target is None or sample.target_is_fixed or not 1 < (cells := len(target.x)) <= len(sample.x):
        return
    place = sample.points.detach().unique(dim=0, return_inverse=True)[1]
    of_rows = place[:-cells]
    of_target = place[-cells:]
    rows_repeat = (
        len(of_rows) >= 2 * len(of_rows.unique()) and torch.isin(of_rows, of_target).double().mean() > 0.5
    )
    has_counts = target.weight is not None and bool((target.weight % 1 == 0).all())
    has_counts = has_counts and max(len(column.unique()) for column in target.x.T) <= cells / 2
    if len(of_target.unique()) == cells and (rows_repeat or has_counts):
        warn(
            f"The target's {cells:,} rows look like the cells of a table, but the interval takes them for a "
            f"sample of {cells:,}, and is then too long. If they describe the population, pass "
            "fixed_target=True."
        )


@torch.no_grad()
def _warn_of_weak_instrument(estimator: Estimator, estimand: Estimand, masses: Tensor, means: Tensor) -> None:
    """By the standard error that the first stage would have if the weights had been given in advance."""
    sample = estimator.sample
    uptake = estimator.residuals[:, -1]
    centred = uptake - (masses @ uptake)[:, sample.group]  # (S, n)
    terms = estimand.compare(masses.mT) * centred[..., None]  # (S, n, C)
    errors = std_error_of_sum(terms.movedim(1, 0), sample).flatten().tolist()
    names = [name + where for where in sample.population_names for name in estimand.contrast_names]
    for name, stage, error in zip(names, estimand.first_stage(means).flatten().tolist(), errors, strict=True):
        if stage**2 < _WEAK_F * error**2:
            warn(
                f"The instrument is weak: the first stage ({name}) is {stage:.3g} with standard error "
                f"{error:.2g}, so F = {(stage / error) ** 2:.1f}, below {_WEAK_F}. The LATE and its "
                "interval are unreliable."
            )


def _warn_of_few_effective_rows(sample: Sample, masses: Tensor) -> None:
    masses = masses.flatten(0, 1)
    size, cell = torch.min(masses.sum(1).square() / masses.square().sum(1), 0)
    if round(float(size), 1) < LEAST_EFFECTIVE_ROWS:
        population, group = divmod(int(cell), sample.groups)
        where = sample.population_names[population]
        subject = f"Group {sample.group_names[group]}" if sample.groups > 1 else "The sample"
        warn(
            f"{subject}{where} has an effective sample size of {float(size):.1f}, too small for a reliable "
            "interval. Check the overlap, and consider a narrower population.",
            cause=small_sample_cause(group, where),
        )


def _warn_of_bias(sample: Sample, estimand: Estimand, accuracy: Accuracy, is_allowed_for: bool) -> None:
    assert accuracy.bias is not None
    figures = estimand.main_figures
    bias = accuracy.bias[:, figures]
    # A bias that is this small beside the outcome is the rounding error of a perfect fit.
    sizes = sample.outcomes.detach().abs().amax(0) * accuracy.scores.slopes.values[..., 0].abs().amax(3)
    rounding = on_host(sizes[:, figures]) * (1e-6 if estimand.is_curve else 1e-9)
    if estimand.is_curve:  # it is judged as a whole, since chance would single out one of many doses
        bias, error = (_root_mean_square(values) for values in (bias, accuracy.std_error[:, figures]))
        error = error + rounding.max(1, keepdims=True)
    else:
        error = accuracy.variance.std_error[:, figures] + rounding
    ratios = np.abs(bias) / error.clip(min=1e-300)
    population, figure, outcome = np.unravel_index(np.nan_to_num(ratios).argmax(), ratios.shape)
    if not ratios[population, figure, outcome] > _TOLERATED_BIAS:
        return

    name = sample.outcome_names[outcome]
    where = sample.population_names[population]
    if estimand.is_curve:
        subject = f", or the spline's few knots, shift the curve for {name}{where}"
    else:
        subject = f" shifts the estimate for {name} ({estimand.contrast_names[figure]}{where})"
    interval = "The interval is widened for it" if is_allowed_for else "This interval does not allow for it"
    warn(
        f"The imbalance left after weighting{subject} by about {bias[population, figure, outcome]:.2g}"
        f"{' on the log scale' * estimand.is_logged}, or {ratios[population, figure, outcome]:.1f} times its "
        f"sampling error. {interval}. Use torchcfd.estimate, which corrects the estimate"
        + ("." if estimand.is_curve else "; on tensors, use outcome_model='kernel'.")
    )


def _root_mean_square(values: np.ndarray) -> np.ndarray:
    return np.sqrt(np.square(values).mean(1, keepdims=True))


@torch.no_grad()
def _warn_of_imbalance(sample: Sample, estimand: Estimand, weights: Tensor) -> None:
    """For an interval with no allowance for bias: a difference in a mean that is large, and not by chance."""
    points = sample.points.double()
    masses = group_masses(weights, sample.group, sample.groups)
    gaps = estimand.compare(torch.nn.functional.pad(masses, (0, len(points) - len(sample.x))).T).T
    if sample.groups == 1:
        gaps = gaps - sample.target_masses
    spread, mean = torch.std_mean(points, 0)
    sizes = (gaps @ (points - mean) / spread).abs().nan_to_num(0.0, 0.0)
    sizes = sizes * (sizes > _CHANCE_IMBALANCE * gaps.norm(dim=1, keepdim=True))
    if sizes.max() > _TOLERATED_IMBALANCE:
        column = sample.covariates.descriptions[int(sizes.amax(0).argmax())]
        warn(
            f"After weighting, the means of {column} still differ by {sizes.max():.2f} standard deviations, "
            "and this interval does not allow for that imbalance. Use torchcfd.estimate, or CFD weights with "
            "inference='influence'."
        )


def _warn_of_dominant_rows(sample: Sample, estimand: Estimand, accuracy: Accuracy) -> None:
    freedom = accuracy.variance.degrees_of_freedom[:, estimand.main_figures]
    # The ends of a curve always rest on few rows, and its band is wider there.
    freedom = (np.sort(freedom, 1)[:, freedom.shape[1] // 2] if estimand.is_curve else freedom.min(1)).min(0)
    if freedom.min() < _FEW_DEGREES:
        interval = "widened for it, but is rough" if accuracy.is_student else "rough, and may be too short"
        warn(
            f"One or two rows carry most of the sampling error for {sample.outcome_names[freedom.argmin()]}, "
            f"through a large weight or an extreme outcome. The interval is {interval}. Check the outcome's "
            "largest values, and the largest weights."
        )
