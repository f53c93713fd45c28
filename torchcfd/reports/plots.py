"""Diagnostic plots. Names are drawn as typed, never as mathematics."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks.arguments import as_count
from torchcfd.checks.weights import effective_size
from torchcfd.reports.balance_table import BalanceTable, check_threshold
from torchcfd.reports.diagnostics import cumulative
from torchcfd.support.display import new_axes
from torchcfd.support.words import choose
from torchcfd.tables.features import Feature
from torchcfd.tables.study import Study

LOVE_OPTIONS = ("statistic", "threshold", "top")
OPTIONS = {
    "love": (*LOVE_OPTIONS, "denominator", "binary", "pair", "extra", "powers", "interactions", "subset"),
    "weights": ("bins",),
    "distribution": ("bins",),
    "ecdf": (),
}
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#666666"


def love(
    table: BalanceTable, ax: Any, statistic: str | None = None, threshold: Any = "auto", top: int | None = 40
) -> Any:
    statistic = table._statistics[0] if statistic is None else statistic
    choose("statistic", statistic, table._statistics)
    before, after = (np.abs(table[f"{statistic}_{stage}"]) for stage in ("before", "after"))
    ratios = statistic == "variance_ratio"
    if threshold == "auto":
        threshold = {"variance_ratio": 2.0, "ks": None}.get(statistic, 0.1)
    check_threshold(threshold)
    shown = np.flatnonzero(np.isfinite(before) | np.isfinite(after))
    if not len(shown):
        raise ValueError(f"No covariate has a {statistic} to plot. Binary covariates have no variance ratio.")
    with np.errstate(divide="ignore"):
        size_before, size_after = (np.abs(np.log(v)) if ratios else v for v in (before, after))
    title = f"Balance: {table.comparison.replace(' minus ', ' over ' if ratios else ' against ', 1)}"
    if top is not None and as_count("top", top, 1) < len(shown):
        title += f"\n{top} least balanced of {len(shown)}"
        shown = shown[np.argsort(-np.fmax(size_before, size_after)[shown], kind="stable")[:top]]
    shown = shown[np.argsort(size_before[shown], kind="stable")]

    ax = plain_axes(ax, height=max(2.6, 1.5 + 0.26 * len(shown)))
    places = np.arange(len(shown))
    ax.hlines(places, before[shown], after[shown], color="#CCCCCC", linewidth=1, zorder=1)
    marks = [
        ax.plot(before[shown], places, "o", color=GREY, markerfacecolor="white", clip_on=False)[0],
        ax.plot(after[shown], places, "o", color=COLOURS[0], clip_on=False)[0],
    ]
    if threshold is not None:
        for line in (threshold, 1 / threshold) if ratios else (threshold,):
            ax.axvline(line, color=GREY, linestyle=":", linewidth=1)
    raw = (table["type"] == "binary") & (statistic == "difference") & table._raw_binary
    names = [name + (" *" if star else "") for name, star in zip(table["covariate"], raw, strict=True)]
    ax.set_yticks(places, [names[i] for i in shown], parse_math=False)
    ax.set_ylim(-0.6, len(shown) - 0.4)
    if ratios:
        ax.axvline(1, color=GREY, linewidth=1)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
    else:
        ax.set_xlim(left=0)
    label = {
        "correlation": "Absolute correlation with the dose",
        "difference": "Absolute standardised mean difference",
        "variance_ratio": "Variance ratio",
        "ks": "Kolmogorov–Smirnov distance",
    }[statistic]
    ax.set_xlabel(label + ("\n* difference in proportion" if raw[shown].any() else ""))
    ax.set_title(title, parse_math=False, fontsize="medium")
    return add_legend(ax, marks, ["before", "after"], loc="lower right")


def weights(study: Study, values: np.ndarray, ax: Any, bins: Any = 40) -> Any:
    ax = plain_axes(ax)
    edges = np.histogram_bin_edges(values, bins, (0, values.max()))
    marks = []
    labels = []
    for code in range(len(study.groups)):
        of_group = values[study.groups.codes == code]
        colour = colour_of(code)
        counts = np.histogram(of_group, edges)[0]
        marks.append(
            ax.stairs(counts, edges, fill=True, facecolor=colour + "33", edgecolor=colour, linewidth=1.3)
        )
        labels.append(
            f"{study.groups.describe(code)}, ESS {effective_size(of_group):,.0f} of {len(of_group):,}"
        )
    # On a linear scale the few large weights, which are the ones that matter, would not show.
    ax.set_yscale("log")
    ax.set_ylim(bottom=0.6)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    ax.yaxis.set_minor_formatter("")
    ax.set(xlabel="Weight", ylabel="Rows", xlim=(0, None))
    return add_legend(ax, marks, labels, loc="upper right")


class _Distribution(NamedTuple):
    masses: np.ndarray
    label: str
    colour: str
    is_final: bool  # otherwise it is a group before weighting


def distribution(
    study: Study, weights: np.ndarray, features: Sequence[Feature], ax: Any, ecdf: bool, bins: Any = None
) -> Any:
    """Draw each group before weighting (dashed or pale) and after (solid), beside the target."""
    before = study.masses()
    after = study.masses(weights)
    curves = []
    for code in range(len(study.groups)):
        name = study.groups.describe(code)
        if code == study.target_group:
            curves.append(_Distribution(after[code], f"{name} (target)", colour_of(code), True))
        else:
            curves.append(_Distribution(before[code], f"{name}, before", colour_of(code), False))
            curves.append(_Distribution(after[code], f"{name}, after", colour_of(code), True))
    if study.target is not None:
        curves.append(_Distribution(after[-1], "target", "#000000", True))
    masses = np.stack([curve.masses for curve in curves])
    labels = [curve.label for curve in curves]
    looks = [(curve.colour, curve.is_final) for curve in curves]

    feature = features[0]
    name = str(features[0].source)
    present = ~np.isnan(feature.values)
    if not present.any():
        raise ValueError(f"{name!r} has no values to plot: all are missing.")
    if ecdf and feature.level is not None:
        raise ValueError(f"{name!r} is categorical, so it has no distribution function. Use 'distribution'.")
    ax = plain_axes(ax)
    if feature.level is not None:
        indicators = np.nan_to_num(np.stack([f.values for f in features], 1))
        marks = _bars(ax, masses @ indicators, [str(f.level) for f in features], looks)
    else:
        masses = masses[:, present] / masses[:, present].sum(1, keepdims=True).clip(1e-300)
        points, functions = cumulative(feature.values[present], masses)
        shares = np.diff(functions, prepend=0.0)
        if not ecdf and bins is None and len(points) <= 6:
            marks = _bars(ax, shares, [f"{point:g}" for point in points], looks)
        else:
            edges = None if ecdf else bin_edges(points, bins, effective_size(after[:-1]).min())
            marks = [_curve(ax, points, row, edges, *look) for row, look in zip(shares, looks, strict=True)]
            ax.set(ylabel="Cumulative share" if ecdf else "Density", ylim=(0, None))
    ax.set_xlabel(name, parse_math=False)
    return add_legend(ax, marks, labels, loc="lower right" if ecdf else "best")


def bin_edges(points: np.ndarray, bins: Any, effective_rows: float) -> np.ndarray:
    if bins is not None:
        return np.histogram_bin_edges(points, bins)
    bins = int(np.clip(2 * effective_rows ** (1 / 3), 12, 40))
    if (points == points.round()).all():  # bins that held unequal counts of whole numbers would ripple
        step = 1 if np.ptp(points) < 25 else np.ceil((np.ptp(points) + 1) / bins)
        return np.arange(points[0] - 0.5, points[-1] + step, step)
    return np.histogram_bin_edges(points, bins)


def _curve(ax: Any, points: np.ndarray, shares: np.ndarray, edges: Any, colour: str, final: bool) -> Any:
    style = {"color": colour, "linestyle": "-" if final else "--", "linewidth": 1.8 if final else 1.0}
    if edges is None:
        return ax.step(np.r_[points[0], points], np.r_[0, shares.cumsum()], where="post", **style)[0]
    return ax.stairs(np.histogram(points, edges, weights=shares)[0] / np.diff(edges), edges, **style)


def _bars(ax: Any, shares: np.ndarray, levels: list[str], looks: Sequence[tuple[str, bool]]) -> list[Any]:
    places = np.arange(len(levels))
    width = 0.8 / len(looks)
    marks = [
        ax.bar(places - 0.4 + (i + 0.5) * width, row, width, color=colour + ("" if final else "55"))
        for i, (row, (colour, final)) in enumerate(zip(shares, looks, strict=True))
    ]
    slant = {"rotation": 45, "ha": "right"} if sum(map(len, levels)) > 50 else {}
    ax.set_xticks(places, levels, parse_math=False, **slant)
    ax.set(ylabel="Share", ylim=(0, 1.3 * shares.max()))  # room for the legend
    return marks


def colour_of(code: int) -> str:
    return COLOURS[code % len(COLOURS)]


def training(history: dict[str, list[float]], ax: Any) -> tuple[Any, Any]:
    errors = plain_axes(ax)
    steps = history["step"]
    balance = errors.twinx()
    lines = [
        *errors.plot(steps, history["error"], color=GREY),
        *errors.plot(steps, history["held-out error"], color=COLOURS[0]),
        *balance.plot(steps, history["imbalance"], color=COLOURS[1]),
    ]
    errors.axvline(
        steps[int(np.nanargmin(history["held-out error"]))], color=GREY, linestyle=":", linewidth=1
    )
    errors.set(xlabel="Step (the dotted one is kept)", ylabel="Error of the scaled outcome", yscale="log")
    balance.set(ylabel="Squared CFD in the embedding", ylim=0)
    balance.spines["top"].set_visible(False)
    add_legend(balance, lines, ["Training error", "Held-out error", "Imbalance"], "upper right")
    return errors, balance


def plain_axes(ax: Any, height: float = 4.0) -> Any:
    ax = new_axes(ax, (6.4, height))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def add_legend(ax: Any, marks: list[Any], labels: list[str], loc: str) -> Any:
    # The labels are set afterwards, because matplotlib hides those that start with an underscore.
    legend = ax.legend(marks, ["-"] * len(marks), frameon=False, fontsize="small", loc=loc)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False)
    return ax
