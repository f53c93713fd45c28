"""Curves with the numbers at risk beneath. Names are drawn as typed, never as mathematics."""

from typing import Any

import numpy as np

from torchcfd.lifetimes.report import subject
from torchcfd.lifetimes.summary import Summary
from torchcfd.reports.plots import COLOURS, GREY
from torchcfd.support.display import new_axes

_LINE = 13  # the height of a line of the table, in points
_BELOW_LABEL = 46  # where the table begins, in points below the axis


def draw(curves: Any, population: int, kind: str, band: bool, ax: Any) -> Any:
    summary: Summary = curves._summary
    ax = new_axes(ax, (6.4, 4.6 + 0.2 * len(summary.names)))
    (_groups if kind == "curves" else _contrasts)(ax, curves, population, band)
    ax.set_xticks(summary.ticks)
    ax.set_xlim(0, max(curves.times[-1], summary.ticks[-1]))
    ax.set_xlabel(summary.time_name, parse_math=False)
    if curves.levels:
        ax.set_title(f"{curves.by} = {curves.levels[population]}", parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)
    _numbers_at_risk(ax, summary, population)
    return ax


def _curve(
    ax: Any, curves: Any, start: float, values: np.ndarray, ends: list[Any], colour: str, name: str
) -> None:
    """Between times that the user chose, the curve is not known, so straight lines join them."""
    has_steps = curves._summary.has_steps
    times = np.concatenate([[0.0], curves.times])

    def drawn(figures: np.ndarray) -> np.ndarray:
        return np.concatenate([[start], np.where(np.isfinite(figures), figures, np.nan)])

    for lower, upper in ends:
        ax.fill_between(
            times,
            drawn(lower),
            drawn(upper),
            step="post" if has_steps else None,
            color=colour,
            alpha=0.17,
            linewidth=0,
        )
    style = {"drawstyle": "steps-post"} if has_steps else {"marker": "o", "markersize": 3}
    ax.plot(times, drawn(values), color=colour, label=name, **style)


def _legend(ax: Any, title: str) -> None:
    legend = ax.legend(frameon=False, title=title, alignment="left")
    for text in legend.get_texts():
        text.set_parse_math(False)


def _groups(ax: Any, curves: Any, population: int, band: bool) -> None:
    figures = curves._figures
    lower, upper = (
        each[population] for each in figures.mean_ends(figures.band_levels if band else curves.level)
    )
    for place, name in enumerate(curves._summary.names):
        values = figures.means[population, place]
        _curve(
            ax,
            curves,
            float(curves.cause is None),
            values,
            [(lower[place], upper[place])],
            COLOURS[place % len(COLOURS)],
            name,
        )
    ax.set_ylim(0, 1.02 if curves.cause is None else None)
    ax.set_ylabel(subject(curves) + ", adjusted" * curves._summary.is_adjusted, parse_math=False)
    _legend(ax, f"With {100 * curves.level:g}% {'bands' if band else 'pointwise intervals'}")


def _contrasts(ax: Any, curves: Any, population: int, band: bool) -> None:
    figures = curves._figures
    is_ratio = curves.measure == "ratio"
    no_effect = float(is_ratio or (figures.reference is None and curves.cause is None))
    shaded = [figures.ends(level, is_ratio) for level in (figures.band_levels, curves.level)]
    for place, name in enumerate(curves.contrasts):
        ends = [(lower[population, place], upper[population, place]) for lower, upper in shaded]
        values = figures.estimate(is_ratio)[population, place]
        _curve(ax, curves, no_effect, values, ends, COLOURS[place % len(COLOURS)], name)
    ax.axhline(no_effect, color=GREY, linewidth=1)
    if is_ratio:
        ax.set_yscale("log")
    ax.set_ylabel(f"{subject(curves)}: {curves.measure}", parse_math=False)
    _legend(ax, f"With {100 * curves.level:g}% pointwise intervals, inside the band")


def _numbers_at_risk(ax: Any, summary: Summary, population: int) -> None:
    def write(text: str, time: float, line: int, shift: float = 0, **style: Any) -> None:
        offset = shift, -_BELOW_LABEL - _LINE * line
        place = {
            "xycoords": ("data", "axes fraction"),
            "textcoords": "offset points",
            "annotation_clip": False,
        }
        ax.annotate(text, (time, 0), offset, va="top", fontsize="small", parse_math=False, **place, **style)

    write("Number at risk", 0, 0, -22, ha="right", weight="bold")
    for place, name in enumerate(summary.names):
        write(name, 0, 1 + place, -22, ha="right")
        for time, count in zip(summary.ticks, summary.at_ticks[population, place], strict=True):
            write(f"{count:,}", time, 1 + place, ha="center")
