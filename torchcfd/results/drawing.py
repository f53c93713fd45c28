"""The plots of an `Effect`. Names are drawn as typed, never as mathematics."""

from typing import Any

import numpy as np

from torchcfd.support.display import new_axes


def _label(effect: Any, outcome: str) -> str:
    return f"{effect._subject}: {outcome}"


def size_path(effect: Any, row: int, column: int, ax: Any) -> Any:
    place = row * len(effect.outcomes) + column
    estimate = np.ravel(effect.estimate)[place]
    size = np.ravel(effect.subsample_size)[place]
    ax = new_axes(ax)
    sizes = effect.path.sizes
    lower = effect.path.lower[:, row, column]
    upper = effect.path.upper[:, row, column]
    ax.fill_between(sizes, lower, upper, color="C0", alpha=0.12, linewidth=0)
    ax.plot(sizes, lower, ".-", color="C0", label=f"{100 * effect.level:g}% interval")
    ax.plot(sizes, upper, ".-", color="C0")
    ax.axhline(estimate, color="black", linewidth=1, label="estimate")
    ax.axvline(size, color="C1", linestyle="--", label=f"chosen size, {size}")
    ax.set_xlabel("Subsample size")
    ax.set_ylabel(f"{_label(effect, effect.outcomes[column])}, {effect.contrasts[row]}", parse_math=False)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax


def forest(effect: Any, outcome: str, contrast: str | None, ax: Any) -> Any:
    """Draw a forest plot, with a line for each contrast in each level of `by`, and then overall."""
    lines = [
        row for row in effect._lines() if row["outcome"] == outcome and contrast in (None, row["contrast"])
    ]
    ax = new_axes(ax, (6, 1.2 + 0.4 * len(lines)))
    places = -np.arange(len(lines))
    names = []
    several = len({row["contrast"] for row in lines}) > 1
    for place, row in zip(places, lines, strict=True):
        # Each level has equally many lines, and so has the whole, whose lines come last.
        is_overall = effect.by is not None and -place >= len(lines) - len(lines) // (len(effect.levels) + 1)
        colour = "black" if is_overall else "C0"
        ax.hlines(place, row.get("lower", row["estimate"]), row.get("upper", row["estimate"]), color=colour)
        ax.plot(row["estimate"], place, "D" if is_overall else "o", color=colour)
        where = "" if effect.by is None else "overall" if is_overall else f"{effect.by} = {row['level']}"
        names.append(", ".join(filter(None, [where, row["contrast"] * (several or not where)])))
    if effect.contrasts != ("mean",):
        ax.axvline(float(effect.measure != "difference"), color="grey", linewidth=1)
    if effect.measure != "difference":
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_major_locator(_round_ratios(*ax.get_xlim()))
    ax.set_yticks(places, names, parse_math=False)
    ax.set_ylim(places[-1] - 0.7, 0.7)
    interval = "" if effect.interval is None else f", with {100 * effect.level:g}% interval"
    ax.set_xlabel(_label(effect, outcome) + interval, parse_math=False)
    return ax


def _round_ratios(low: float, high: float) -> Any:
    from matplotlib import ticker

    if high < 8 * low:
        return ticker.MaxNLocator(6)
    return ticker.LogLocator(10, (1, 2, 5) if high < 300 * low else (1,))
