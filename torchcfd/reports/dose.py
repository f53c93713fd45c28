"""Balance for a dose: the table of correlations, the printed summary, the warning and the plots."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchcfd.checks.chance import assignment_units
from torchcfd.checks.variables import DETERMINED
from torchcfd.checks.weights import LEAST_EFFECTIVE_ROWS, effective_size, small_sample_cause
from torchcfd.reports import plots
from torchcfd.reports.balance_table import STAGES, BalanceTable, check_threshold, inside_rows
from torchcfd.reports.diagnostics import moments
from torchcfd.support.display import Grid
from torchcfd.support.warnings import warn
from torchcfd.support.words import count
from torchcfd.tables.features import Feature
from torchcfd.tables.study import Study

_LARGE_CORRELATION = 0.2


def stage_masses(study: Study, weights: np.ndarray) -> np.ndarray:
    """Before and after weighting, over the rows and then any of a target."""
    return np.stack([study.masses()[0], study.masses(weights)[0]])


@np.errstate(divide="ignore", invalid="ignore")
def _row(feature: Feature, dose: np.ndarray, masses: np.ndarray) -> dict[str, Any]:
    """As cobalt: the weighted covariance, over the standard deviations from before weighting.

    The four `masses` are those before and after weighting, those of all rows before, and the target's.
    """
    seen = ~np.isnan(feature.values)
    values = feature.values[seen]
    dose = dose[seen]
    masses = masses[:, seen]
    masses = masses / masses.sum(1, keepdims=True)
    levels = 1 if feature.constant else len(np.unique(values))
    row: dict[str, Any] = {
        "covariate": feature.name,
        "type": {1: "constant", 2: "binary"}.get(levels, "continuous"),
    }
    correlations, shifts = np.zeros((2, 2))
    if levels > 1:
        values = (values - values.min()) / np.ptp(values)
        dose = dose / np.abs(dose).max()
        means, variances = moments(values, masses)
        doses, spreads = moments(dose, masses)
        spread = np.sqrt(means[2] * (1 - means[2]) if levels == 2 else variances[2])
        spread = spread or np.sqrt(variances[3])  # a column may vary in the target alone
        products = (masses * (values - means[:, None]) * (dose - doses[:, None])).sum(1)
        correlations = (products / (1 - np.square(masses).sum(1)))[:2] / (spread * np.sqrt(spreads[2]))
        shifts = (means[:2] - means[3]) / spread
    for name, figures in (("correlation", correlations), ("difference", shifts)):
        row |= {f"{name}_{stage}": each for stage, each in zip(STAGES, figures, strict=True)}
    return row


def dose_table(
    study: Study,
    weights: np.ndarray,
    features: Iterable[Feature],
    subset: Any = None,
    threshold: Any = None,
    covariance: tuple[float, float] | None = None,
) -> BalanceTable:
    assert study.dose is not None
    check_threshold(threshold)
    masses = stage_masses(study, weights)
    comparison = f"the covariates against the dose {study.dose.name}"
    inside = np.ones(masses.shape[1], bool) if subset is None else inside_rows(study, subset)
    comparison += f", within {count(int(inside[: len(weights)].sum()), 'row')}" * (subset is not None)
    dose = np.pad(study.dose.values, (0, masses.shape[1] - len(weights)))
    distributions = np.vstack([masses * inside, masses[0], study.masses()[-1]])
    rows = [_row(feature, dose, distributions) for feature in features]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    columns["covariate"] = columns["covariate"].astype(object)
    note = (
        "Correlations are weighted covariances with the dose, and differences are those of the weighted "
        f"means from the {'sample' if study.target is None else 'target'}'s. Both are divided by standard "
        "deviations from before weighting."
    )
    sizes = [
        ["", *STAGES],
        ["effective sample size", *(f"{each:,.2f}" for each in effective_size(masses * inside))],
    ]
    sizes += (
        []
        if covariance is None
        else [["squared distance covariance", *(f"{each:.4g}" for each in covariance)]]
    )
    return BalanceTable(comparison, note, columns, Grid(sizes), False, threshold, covariance)


def worst_correlation(study: Study, weights: np.ndarray) -> tuple[str, float, float]:
    """The covariate most correlated with the dose after weighting, and its correlation before and after.

    Each stratum keeps its own doses, so only the correlation inside the strata counts.
    """
    before = _table_within_strata(study, weights, study.masses()[0, : len(weights)])
    after = before if study.strata is None else _table_within_strata(study, weights, weights)
    left = np.nan_to_num(np.abs(after["correlation_after"]))
    worst = left.argmax()
    return after["covariate"][worst], np.nan_to_num(abs(before["correlation_before"][worst])), left[worst]


def _table_within_strata(study: Study, weights: np.ndarray, centring: np.ndarray) -> BalanceTable:
    """With each stratum's mean dose, under the weights `centring`, taken from its doses."""
    assert study.dose is not None
    if study.strata is not None:
        codes = study.strata.codes[: len(weights)]
        means = np.bincount(codes, centring * study.dose.values) / np.bincount(codes, centring)
        study = replace(study, dose=replace(study.dose, values=study.dose.values - means[codes]))
    return dose_table(study, weights, study.features)


def warn_of_dependence(study: Study, weights: np.ndarray, clusters: Sequence[np.ndarray]) -> None:
    assert study.dose is not None
    if not study.features:
        return
    name, _, left = worst_correlation(study, weights)
    size = float(effective_size(weights))
    independent = min(size, assignment_units(study.dose.values, clusters).max() + 1)
    if size < LEAST_EFFECTIVE_ROWS or left > max(_LARGE_CORRELATION, 2 / independent**0.5):
        warn(
            f"After weighting, the dose still has a correlation of {left:.2f} with {name!r}, at an effective "
            f"sample size (ESS) of {size:.1f}. Some rows never get some doses, so the curve is an "
            "extrapolation for them: see balance_table(), and consider a narrower population or range of "
            "doses.",
            cause=small_sample_cause(0) if size < LEAST_EFFECTIVE_ROWS else DETERMINED,
        )


def scatter(study: Study, weights: np.ndarray, feature: Feature, ax: Any) -> Any:
    """The dose against a covariate, with each row's area its weight, and the line before and after."""
    assert study.dose is not None
    seen = np.flatnonzero(~np.isnan(feature.values[: len(weights)]))
    ax = plots.plain_axes(ax)
    values = feature.values[seen]
    dose = study.dose.values[seen]
    marks = []
    if not len(seen) or feature.constant:
        raise ValueError(f"{feature.name!r} has no values that differ, so there is nothing to plot.")
    ax.scatter(values, dose, 12 * weights[seen], color=plots.GREY, alpha=0.3, linewidths=0)
    ends = np.array([values.min(), values.max()])
    for masses, style in zip(stage_masses(study, weights)[:, seen], ("--", "-"), strict=True):
        line = np.polynomial.Polynomial.fit(values, dose, 1, w=np.sqrt(masses))
        marks += ax.plot(ends, line(ends), style, color=plots.COLOURS[0])
    ax.set_xlabel(feature.name, parse_math=False)
    ax.set_ylabel(str(study.dose.name), parse_math=False)
    return plots.add_legend(ax, marks, list(STAGES), "best")
