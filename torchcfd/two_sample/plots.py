"""The plots of a two-sample test. Names are drawn as typed, never as mathematics."""

from typing import Any

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.kernels import Kernel
from torchcfd.operators import characteristic_function
from torchcfd.operators.binding import bind
from torchcfd.operators.terms import SpectralTerm
from torchcfd.support.display import new_axes
from torchcfd.tables.columns import Column
from torchcfd.two_sample import witness as witnesses
from torchcfd.two_sample.samples import Pooled

_COLOURS = {"x": "C3", "y": "C0"}  # the two ends of the witness's colour map
_DRAWN_ROWS = 2000
_SECOND_COLUMN = 0.1  # the importance from which a second column is drawn
_BARS = 20
_BINS = 30


def importance(shares: dict[str, float], ax: Any) -> Any:
    names = list(shares)[:_BARS]
    ax = new_axes(ax, (6, 1.2 + 0.3 * len(names)))
    places = -np.arange(len(names))
    ax.barh(places, [shares[name] for name in names])
    ax.set_yticks(places, names, parse_math=False)
    ax.set_xlabel("Importance" + f": the first {_BARS} of {len(shares):,} columns" * (len(shares) > _BARS))
    return ax


def witness(kernel: Kernel, samples: Pooled, shares: dict[str, float], backend: str, ax: Any) -> Any:
    values = on_host(witnesses.witness(kernel, samples, samples.points[:_DRAWN_ROWS], backend))
    first, *others = (samples.column(name) for name in list(shares)[:2])
    ax = new_axes(ax)
    if others and shares[str(others[0].name)] >= _SECOND_COLUMN:
        _scatter(ax, first, others[0], samples.in_x, values)
    else:
        _histograms(ax, first, samples.in_x, values)
    return ax


def _positions(column: Column, axis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Label the axis, and return each row's place on it and the edges of bins. Missing values come last."""
    axis.set_label_text(str(column.name), parse_math=False)
    is_missing = np.isnan(column.values)
    if column.has_levels or column.kind == "boolean":
        column = column.as_category()
        labels = [*map(str, column.levels), *["(missing)"] * bool(is_missing.any())]
        step = -(-len(labels) // _BINS)
        axis.set_ticks(range(0, len(labels), step), labels[::step], parse_math=False)
        return np.where(is_missing, len(column.levels), column.values), np.arange(len(labels) + 1) - 0.5
    edges = np.histogram_bin_edges(column.values[~is_missing], _BINS)
    if column.kind == "time":
        axis.set_label_text(f"{column.name}, in days", parse_math=False)
    if not is_missing.any():
        return column.values, edges
    width = edges[1] - edges[0]
    ticks = [
        tick
        for tick in axis.get_major_locator().tick_values(edges[0], edges[-1])
        if edges[0] <= tick <= edges[-1]
    ]
    place = edges[-1] + 4.5 * width
    axis.set_ticks([*ticks, place], [*(f"{tick:g}" for tick in ticks), "(missing)"])
    return np.where(is_missing, place, column.values), np.append(edges, edges[-1] + width * np.arange(1, 6))


def _histograms(ax: Any, column: Column, in_x: np.ndarray, values: np.ndarray) -> None:
    places, edges = _positions(column, ax.xaxis)
    for name, members in (("x", in_x), ("y", ~in_x)):
        shares = np.histogram(places[members], edges)[0] / members.sum()
        ax.stairs(shares, edges, fill=True, alpha=0.4, color=_COLOURS[name], label=name)
    ax.set_ylabel("Share of the sample")
    counts = np.histogram(places[: len(values)], edges)[0]
    totals = np.histogram(places[: len(values)], edges, weights=values)[0]
    middles = (edges[1:] + edges[:-1]) / 2
    beside = ax.twinx()
    style = "o" if column.has_levels else ".-"
    means = np.divide(totals, counts, out=np.full(len(counts), np.nan), where=counts > 0)
    lines = beside.plot(middles, means, style, color="black", label="mean witness")
    beside.axhline(0, color="grey", linewidth=0.5)
    beside.set_ylabel("Witness: positive where x is denser")
    handles = [*ax.get_legend_handles_labels()[0], *lines]
    ax.legend(handles=handles, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _scatter(ax: Any, first: Column, second: Column, in_x: np.ndarray, values: np.ndarray) -> None:
    random = np.random.default_rng(0)
    coordinates = []
    for column, axis in ((first, ax.xaxis), (second, ax.yaxis)):
        places = _positions(column, axis)[0][: len(values)]
        is_discrete = column.has_levels or column.kind == "boolean"
        coordinates.append(places + is_discrete * random.uniform(-0.3, 0.3, len(places)))
    limit = np.abs(values).max() or 1.0
    style = {"cmap": "coolwarm", "vmin": -limit, "vmax": limit, "s": 14, "linewidths": 0}
    for name, members, marker in (("x", in_x[: len(values)], "o"), ("y", ~in_x[: len(values)], "^")):
        dots = ax.scatter(*(each[members] for each in coordinates), c=values[members], marker=marker, **style)
        ax.plot([], [], marker, color="grey", label=name)
    ax.figure.colorbar(dots, ax=ax, label="Witness: positive where x is denser")
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def spectral_term(kernel: Kernel, samples: Pooled, backend: str) -> SpectralTerm | None:
    """The kernel's first part that has sampled frequencies, on the points as it scales or encodes them."""
    terms = bind(kernel, samples.points[None], backend)[0].terms
    return next((term for term in terms if isinstance(term, SpectralTerm)), None)


def spectrum(term: SpectralTerm, in_x: np.ndarray, ax: Any) -> Any:
    points = term.x[0, :, :-1]
    frequencies = term.parameters[0][: len(term.parameters[0]) // 2, :-1]
    is_x = torch.from_numpy(in_x).to(points.device)
    samples = {"x": points[is_x], "y": points[~is_x]}
    of_x, of_y = (characteristic_function(rows, frequencies) for rows in samples.values())
    widest_gap = frequencies[int((of_x - of_y).abs().argmax())]
    multiples = np.linspace(0, 3, 151)
    ray = torch.from_numpy(multiples).to(points.device, points.dtype)[:, None] * widest_gap
    curves = {name: on_host(characteristic_function(rows, ray)) for name, rows in samples.items()}
    ax = new_axes(ax)
    for name, curve in curves.items():
        ax.plot(multiples, curve.real, color=_COLOURS[name], label=f"{name}, real")
        ax.plot(multiples, curve.imag, "--", color=_COLOURS[name], label=f"{name}, imaginary")
    ax.fill_between(
        multiples, np.abs(curves["x"] - curves["y"]), color="grey", alpha=0.3, label="size of the gap"
    )
    ax.axvline(1, color="grey", linewidth=1)
    ax.set_xlabel("Multiple of the kernel's frequency with the widest gap")
    ax.set_ylabel("Characteristic function")
    ax.legend(frameon=False)
    return ax
