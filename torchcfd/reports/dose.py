"""Balance for a dose: the table of correlations, the printed summary, the warning and the plots."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from torchcfd.reports import plots
from torchcfd.reports.balance_table import STAGES, BalanceTable, check_threshold, inside_rows
from torchcfd.reports.diagnostics import effective_size, moments
from torchcfd.support.display import Grid, new_axes, optional
from torchcfd.support.warnings import warn
from torchcfd.support.words import count
from torchcfd.tables.covariates import Feature
from torchcfd.tables.study import Study

_LARGE_CORRELATION = 0.2


def _stages(study: Study, weights: np.ndarray) -> np.ndarray:
    return np.stack([study.masses()[0], study.masses(weights)[0]])


@np.errstate(divide="ignore", invalid="ignore")
def _row(feature: Feature, dose: np.ndarray, masses: np.ndarray, whole: np.ndarray) -> dict[str, Any]:
    """As cobalt: the weighted covariance, over the standard deviations of the `whole` before weighting."""
    seen = ~np.isnan(feature.values)
    values = feature.values[seen]
    dose = dose[seen]
    masses = np.vstack([masses, whole])[:, seen]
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
        products = (masses * (values - means[:, None]) * (dose - doses[:, None])).sum(1)
        correlations = (products / (1 - np.square(masses).sum(1)))[:2] / (spread * np.sqrt(spreads[2]))
        shifts = (means[:2] - means[2]) / spread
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
    masses = _stages(study, weights)
    comparison = f"the covariates against the dose {study.dose.name}"
    inside = np.ones(len(weights), bool) if subset is None else inside_rows(study, subset)
    comparison += f", within {count(int(inside.sum()), 'row')}" * (subset is not None)
    rows = [_row(feature, study.dose.values, masses * inside, masses[0]) for feature in features]
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    columns["covariate"] = columns["covariate"].astype(object)
    note = (
        "Correlations are weighted covariances with the dose, and differences are those of the weighted "
        "means from the sample's. Both are divided by standard deviations from before weighting."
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


def worst_correlation(table: BalanceTable) -> tuple[str, float, float]:
    before, after = (np.nan_to_num(np.abs(table[f"correlation_{stage}"])) for stage in STAGES)
    return table["covariate"][after.argmax()], before[after.argmax()], after.max()


def warn_of_dependence(study: Study, weights: np.ndarray) -> None:
    name, _, left = worst_correlation(dose_table(study, weights, study.features))
    size = float(effective_size(weights))
    if size < 10 or left > max(_LARGE_CORRELATION, 2 / size**0.5):
        warn(
            f"After weighting, the dose still has a correlation of {left:.2f} with {name!r}, at an effective "
            f"sample size (ESS) of {size:.1f}. Some rows never get some doses, so the curve is an "
            "extrapolation for them: see balance_table(), and consider a narrower population or range of "
            "doses."
        )


def scatter(study: Study, weights: np.ndarray, feature: Feature, ax: Any) -> Any:
    """The dose against a covariate, with each row's area its weight, and the line before and after."""
    assert study.dose is not None
    seen = ~np.isnan(feature.values)
    ax = plots.plain_axes(ax)
    values, dose, marks = feature.values[seen], study.dose.values[seen], []
    if not seen.any() or feature.constant:
        raise ValueError(f"{feature.name!r} has no values that differ, so there is nothing to plot.")
    ax.scatter(values, dose, 12 * weights[seen], color=plots.GREY, alpha=0.3, linewidths=0)
    ends = np.array([values.min(), values.max()])
    for masses, style in zip(_stages(study, weights)[:, seen], ("--", "-"), strict=True):
        line = np.polynomial.Polynomial.fit(values, dose, 1, w=np.sqrt(masses))
        marks += ax.plot(ends, line(ends), style, color=plots.COLOURS[0])
    ax.set_xlabel(feature.name, parse_math=False)
    ax.set_ylabel(str(study.dose.name), parse_math=False)
    return plots.add_legend(ax, marks, list(STAGES), "best")


def curve_plot(curve: Any, column: int, dose: np.ndarray, heaps: tuple[float, ...], ax: Any) -> Any:
    if ax is None:
        layout = {"sharex": True, "height_ratios": [5, 1], "figsize": (6.4, 4.6), "layout": "constrained"}
        ax, below = optional("matplotlib.pyplot").subplots(2, **layout)[1]
    else:
        below = (
            optional("mpl_toolkits.axes_grid1")
            .make_axes_locatable(new_axes(ax))
            .append_axes("bottom", "20%", pad=0.1, sharex=ax)
        )
    ax = plots.plain_axes(ax)
    order = np.argsort(curve.doses)
    colour = plots.COLOURS[0]
    doses = curve.doses[order]
    middle, *ends = (
        np.reshape(each, (len(doses), -1))[order, column]
        for each in (curve.estimate, *curve.band, *curve.interval)
    )
    apart = np.isin(doses, heaps) | (len(doses) == 1)
    marks = [
        ax.fill_between(
            doses[~apart], *(each[~apart] for each in pair), color=colour, alpha=alpha, linewidth=0
        )
        for pair, alpha in ((ends[:2], 0.13), (ends[2:], 0.25))
    ]
    marks += ax.plot(doses[~apart], middle[~apart], color=colour)
    for pair, width in ((ends[:2], 1), (ends[2:], 3)):
        ax.vlines(doses[apart], *(each[apart] for each in pair), color=colour, alpha=0.4, linewidth=width)
    ax.plot(doses[apart], middle[apart], "o", color=colour)
    ax.tick_params(labelbottom=False)
    against = "" if curve.reference is None else f", against a dose of {curve.reference:g}"
    ax.set_ylabel(f"Mean {curve.outcomes[column]}{against}", parse_math=False)
    shown = dose[(dose >= doses[0]) & (dose <= doses[-1])] if len(doses) > 1 else dose
    plots.plain_axes(below).hist(
        shown,
        plots.bin_edges(np.unique(shown if len(shown) else dose), None, len(dose)),
        color=plots.GREY,
        alpha=0.6,
    )
    below.set_xlabel(curve.treatment, parse_math=False)
    below.set(ylabel="Rows", yscale="log" if heaps else "linear")  # a heap would dwarf the rest
    percent = f"{100 * curve.level:g}%"
    return plots.add_legend(
        ax, marks[::-1], ["estimate", f"{percent} interval", f"{percent} simultaneous band"], "best"
    )
