"""How a dose-response curve is printed and drawn."""

from typing import Any

import numpy as np

from torchcfd.checks.weights import effective_size
from torchcfd.reports import plots
from torchcfd.reports.dose import worst_correlation
from torchcfd.reports.estimate import model_lines
from torchcfd.reports.summary import Weighted
from torchcfd.results.result import doubt_lines
from torchcfd.samples.spline import Spline
from torchcfd.support.display import Grid, new_axes, optional
from torchcfd.support.words import count, figure_format

_PRINTED = 7


def report(curve: Any, fit: Weighted | None) -> list[str | Grid]:
    """Of a `DoseResponse`. A pooled one has no fit."""
    shown = np.unique(np.linspace(0, len(curve.doses) - 1, _PRINTED).round().astype(int))
    title = _title(curve, fit) + f" Shown at {len(shown)} of {len(curve.doses)} doses." * (
        len(shown) < len(curve.doses)
    )
    findings = [*_slope_lines(curve), *curve._remarks(), *model_lines(curve, fit)]
    assumption = f"Assumed: nothing but these covariates influences both {curve.treatment} and the outcome."
    if fit is not None and fit.study.features:
        name, before, after = worst_correlation(fit.study, fit.weights)
        left = (
            "The curve is corrected for what is left."
            if curve.bias is None
            else "The intervals allow for what is left."
        )
        findings.append(
            f"Worst correlation with the dose: {name}, {after:.3f} ({before:.3f} before weighting). {left}"
        )
    if fit is not None and not fit.study.covariates:
        assumption = f"Assumed: {curve.treatment} was assigned at random, since there are no covariates."
    ending = "\n".join([*doubt_lines(curve.doubts), assumption])
    return [title, _grid(curve, shown), *["\n".join(findings)] * bool(findings), ending]


def _slope_lines(curve: Any) -> list[str]:
    slope = (curve.overall or curve)._slope
    if slope is None:
        return []
    figures = []
    for line in slope._lines():
        style = figure_format(line["std_error"], 3)
        estimate, lower, upper = (format(line[name], style) for name in ("estimate", "lower", "upper"))
        figures.append(f"{line['outcome']} by {estimate} ({lower} to {upper})")
    return [f"Average slope: {slope.contrasts[0]} changes {' and '.join(figures)}. {slope._comments[0]}"]


def _title(curve: Any, fit: Weighted | None) -> str:
    who = "everyone" if fit is None or fit.study.target is None else "everyone in the target"
    subject = f"the mean of {', '.join(curve.outcomes)} if {who} had each dose of {curve.treatment}"
    if curve.measure != "difference":
        subject += f", as its{curve._measure_title()} to that at {curve.reference:g}"
    elif curve.reference is not None:
        subject += f", less that at {curve.reference:g}"
    if curve.by is not None:
        subject += f", by {curve.by}"
    rows = count(curve._rows if fit is None else fit.study.sample.table.rows, "row")
    if curve.clusters:
        rows += f" in {curve._cluster_words()}"
    if fit is None:
        return f"Dose response: {subject}\nFrom {rows}, pooled over {curve.imputations} imputations."
    return f"Dose response: {subject}\nFrom {rows}, worth {effective_size(fit.weights):,.0f} after weighting."


def _grid(curve: Any, shown: np.ndarray) -> Grid:
    percent = f"{100 * curve.level:g}%"
    is_logged = curve.measure != "difference"
    heading = ["outcome", curve.treatment, "estimate", "std error" + " of log" * is_logged]
    heading += [f"{percent} lower", f"{percent} upper", "band lower", "band upper"]
    rows = [[curve.by] * bool(curve.levels) + heading]
    for level, figures in curve._by_level():
        for outcome, name in enumerate(curve.outcomes):
            number_format = figure_format(float(np.median(figures[1, :, outcome])), 3)
            for place in shown:
                dose = curve.doses[place]
                cells = [name, f"{dose:,.6g}" if dose % 1 == 0 else f"{dose:,.4g}"]
                cells += [format(value, number_format) for value in figures[:, place, outcome]]
                rows.append([level] * bool(curve.levels) + cells)
    return Grid(rows, left=1 + bool(curve.levels))


def plot(curve: Any, outcome: int, received: np.ndarray, ax: Any) -> Any:
    """`received` are the rows' own doses. With `by`, each level gets a curve and its band."""
    ax, below = _axes(ax)
    order = np.argsort(curve.doses)
    doses = curve.doses[order]
    heaps = Spline.of(received).heaps
    apart = np.isin(doses, heaps) | (len(doses) == 1)
    percent = f"{100 * curve.level:g}%"
    levels = curve._by_level()[: len(curve.levels) or None]
    drawn = [
        _draw(
            ax,
            doses,
            figures[:, order, outcome],
            apart,
            plots.colour_of(place),
            with_interval=not curve.levels,
        )
        for place, (_, figures) in enumerate(levels)
    ]
    if curve.levels:
        marks = [parts[0] for parts in drawn] + drawn[0][-1:]
        labels = [f"{curve.by} = {level}" for level, _ in levels] + [f"{percent} simultaneous band"]
    else:
        marks = drawn[0]
        labels = ["estimate", f"{percent} interval", f"{percent} simultaneous band"]

    name = curve.outcomes[outcome]
    subject = (
        f"Mean {name}"
        if curve.measure == "difference"
        else f"{curve._measure_title().strip().capitalize()} of {name}"
    )
    against = "" if curve.reference is None else f", against a dose of {curve.reference:g}"
    ax.set_ylabel(subject + against, parse_math=False)
    ax.tick_params(labelbottom=False)
    inside = received[(received >= doses[0]) & (received <= doses[-1])] if len(doses) > 1 else received
    edges = plots.bin_edges(np.unique(inside if len(inside) else received), None, len(received))
    plots.plain_axes(below).hist(inside, edges, color=plots.GREY, alpha=0.6)
    below.set_xlabel(curve.treatment, parse_math=False)
    below.set(ylabel="Rows", yscale="log" if heaps else "linear")  # a heap would dwarf the rest
    return plots.add_legend(ax, marks, labels, "best")


def _axes(ax: Any) -> tuple[Any, Any]:
    """The curve's axes, and those under them for the doses' histogram."""
    if ax is None:
        layout = {"sharex": True, "height_ratios": [5, 1], "figsize": (6.4, 4.6), "layout": "constrained"}
        ax, below = optional("matplotlib.pyplot").subplots(2, **layout)[1]
    else:
        divider = optional("mpl_toolkits.axes_grid1").make_axes_locatable(new_axes(ax))
        below = divider.append_axes("bottom", "20%", pad=0.1, sharex=ax)
    return plots.plain_axes(ax), below


def _draw(
    ax: Any, doses: np.ndarray, figures: np.ndarray, apart: np.ndarray, colour: str, with_interval: bool
) -> list[Any]:
    """Return the marks of the line, of any interval and of the band. Doses `apart` are drawn as points."""
    estimate, _, lower, upper, band_lower, band_upper = figures
    ranges = [(band_lower, band_upper, 0.13, 1)] + [(lower, upper, 0.25, 3)] * with_interval
    marks = []
    for low, high, alpha, _ in ranges:
        marks.append(
            ax.fill_between(doses[~apart], low[~apart], high[~apart], color=colour, alpha=alpha, linewidth=0)
        )
    marks += ax.plot(doses[~apart], estimate[~apart], color=colour)
    for low, high, _, width in ranges:
        ax.vlines(doses[apart], low[apart], high[apart], color=colour, alpha=0.4, linewidth=width)
    ax.plot(doses[apart], estimate[apart], "o", color=colour)
    return marks[::-1]
