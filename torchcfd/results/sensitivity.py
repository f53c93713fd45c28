"""How strong an unmeasured confounder would have to be, after Chernozhukov and others, Long Story Short."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfd.checks.arguments import as_positive, check_range
from torchcfd.checks.arrays import on_host
from torchcfd.estimands.measures import MEASURES
from torchcfd.results.confounding import BiasScale
from torchcfd.support.display import Grid, Report, data_frame, new_axes
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import figure_format

_MOST_SHARE = 0.99  # a benchmark's share may come out above one, which no confounder's can
_ANGLES = np.linspace(0, 2 * np.pi, 1441)
_BEYOND_ALL = (
    "A share of 99% of the treatment stands for more: a confounder that strong would decide the treatment, "
    "and then no bound holds."
)


@storable("benchmark")
class Benchmark(NamedTuple):
    """The strength of a confounder as strong as some observed covariates, and the bounds that it gives."""

    outcome_share: float
    treatment_share: float
    bounds: tuple[float, float]


@storable("sensitivity")
@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Stored, Report):
    """What an unmeasured confounder could do to one effect, from ``sensitivity()``. Print it for a report.

    A confounder's strength is given by two shares. `outcome_share` is its partial R² with the outcome: the
    share of the residual variance that it would explain. `treatment_share` is the share of the mean square of
    the weights (the Riesz representer) that would be due to it. The bounds take the worst case, in which its
    effects on the outcome and on the weights are perfectly correlated.

    Attributes
    ----------
    estimate, null : float
        The estimated effect, and the value that means no effect.
    outcome_share, treatment_share : float
        The strength of confounding that `bounds` and `interval` assume.

    Examples
    --------
    >>> from torchcfd.study import estimate
    >>> age, noise = np.random.default_rng(0).normal(size=(2, 200))
    >>> data = {"age": age, "t": np.arange(200) % 2, "y": age + np.arange(200) % 2 + noise}
    >>> sensitivity = estimate(data, "t", "y", "age").sensitivity()
    >>> share = sensitivity.robustness_value
    >>> round(share, 1), round(abs(sensitivity.bounds_at(share, share)[0]), 6)
    (0.4, 0.0)
    """

    estimate: float
    null: float
    outcome_share: float
    treatment_share: float
    _interval: tuple[float, float] | None
    _measure: str
    _title: str
    _scale: BiasScale
    _benchmarks: tuple[tuple[str, ...], ...] | None
    _multiples: tuple[float, ...] = (1.0,)

    def _linked(self, values: Any) -> Any:
        return values if self._measure == "difference" else np.log(values)

    def _unlinked(self, values: Any) -> Any:
        return values if self._measure == "difference" else np.exp(values)

    def _shifts(self, outcome_share: Any, treatment_share: Any) -> np.ndarray:
        """How far down and up the effect can move, (2, ...), on the scale of its interval."""
        strength = np.sqrt(outcome_share * treatment_share / (1 - treatment_share))
        scale = self._scale
        if self._measure == "difference":
            direction = on_host(scale.direction)
            return np.multiply.outer(
                [-1, 1], strength * np.sqrt(max(direction @ scale.matrix @ direction, 0))
            )
        # The biases of the two means lie in an ellipse, on whose edge a ratio is largest and least.
        pair = scale.compared_treatments
        measure = MEASURES[self._measure]
        values, vectors = np.linalg.eigh(pair @ scale.matrix @ pair.T)
        edge = np.stack([np.cos(_ANGLES), np.sin(_ANGLES)], 1) @ (vectors * np.sqrt(values.clip(0))).T
        means = pair @ scale.means
        moved = (means + np.multiply.outer(strength, edge)).clip(1e-12 * means, measure.ceiling - 1e-12)
        linked = measure.link(torch.from_numpy(moved)).numpy()
        shifts = linked[..., 1] - linked[..., 0] - self._linked(self.estimate)
        return np.stack([shifts.min(-1), shifts.max(-1)])

    def _moved(self, ends: Any, outcome_share: float, treatment_share: float) -> tuple[float, float]:
        lower, upper = self._unlinked(
            self._linked(np.array(ends)) + self._shifts(outcome_share, treatment_share)
        )
        return float(lower), float(upper)

    def bounds_at(self, outcome_share: float, treatment_share: float) -> tuple[float, float]:
        """Return the least and the largest effect that a confounder of this strength allows."""
        check_shares(outcome_share, treatment_share)
        return self._moved([self.estimate] * 2, outcome_share, treatment_share)

    @property
    def bounds(self) -> tuple[float, float]:
        """The least and the largest effect at the strength `outcome_share` and `treatment_share`."""
        return self.bounds_at(self.outcome_share, self.treatment_share)

    @property
    def interval(self) -> tuple[float, float] | None:
        """The confidence interval, with each end moved outward by the largest bias at that strength."""
        return self._interval and self._moved(self._interval, self.outcome_share, self.treatment_share)

    def _least_share(self, ends: Any) -> float:
        low = 0.0
        high = 1.0
        for _ in range(50):
            middle = (low + high) / 2
            lower, upper = self._moved(ends, middle, middle)
            if lower <= self.null <= upper:
                high = middle
            else:
                low = middle
        return low

    @property
    def robustness_value(self) -> float:
        """The weakest confounding, equal for treatment and outcome, that can move the estimate to `null`."""
        return self._least_share([self.estimate] * 2)

    @property
    def interval_robustness_value(self) -> float | None:
        """The weakest such confounding that makes the interval include `null`; zero if it does already."""
        return None if self._interval is None else self._least_share(self._interval)

    @cached_property
    def benchmarks(self) -> dict[str, Benchmark]:
        """The strength and the bounds of a confounder as strong as each benchmark covariate, by its name.

        One that is twice as strong as age is named "2 × age". Each covariate takes a model of the outcome and
        one of the treatment, which are fitted when this is first read.
        """
        sets = [(name,) for name in self._scale.strongest()] if self._benchmarks is None else self._benchmarks
        benchmarks = {}
        for names, gains in zip(sets, self._scale.gains(sets) if sets else [], strict=True):
            for multiple in self._multiples:
                of_outcome, of_treatment = (min(multiple * gain, _MOST_SHARE) for gain in gains)
                bounds = self.bounds_at(of_outcome, of_treatment)
                benchmarks[_name_of(names, multiple)] = Benchmark(of_outcome, of_treatment, bounds)
        return benchmarks

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a line for the given strength and for each benchmark."""
        lines = {"as given": Benchmark(self.outcome_share, self.treatment_share, self.bounds)}
        lines |= {f"like {name}": each for name, each in self.benchmarks.items()}
        return {
            "confounder": list(lines),
            "outcome_share": [each.outcome_share for each in lines.values()],
            "treatment_share": [each.treatment_share for each in lines.values()],
            "lower": [each.bounds[0] for each in lines.values()],
            "upper": [each.bounds[1] for each in lines.values()],
        }

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def plot(self, ax: Any = None) -> Any:
        """Draw contours of the bound that moves toward `null`, with the benchmarks. Return the axes."""
        ax = new_axes(ax, (5.6, 4.6))
        share = self.robustness_value
        side = int(self.estimate < self.null)
        from matplotlib.ticker import MaxNLocator  # after `new_axes`, which says what to install

        strengths = [max(each.outcome_share, each.treatment_share) for each in self.benchmarks.values()]
        reach = max(1.6 * share, 0.05, 1.25 * max(strengths, default=0.0))
        shares = np.linspace(0, min(reach, 0.995), 61)
        grid = np.stack([self._shifts(each, shares)[side] for each in shares])
        grid = self._unlinked(self._linked(self.estimate) + grid)
        if np.ptp(grid) > 0:
            levels = np.array(MaxNLocator(8).tick_values(grid.min(), grid.max()))
            levels = levels[~np.isclose(levels, self.null, rtol=0, atol=1e-9 * np.ptp(grid))]
            grey = ax.contour(shares, shares, grid, levels, colors="#999999", linewidths=0.8, linestyles="-")
            ax.clabel(grey, fontsize="small")
        if grid.min() < self.null < grid.max():
            ax.clabel(ax.contour(shares, shares, grid, [self.null], colors="#D55E00", linewidths=1.8))
        marks = {f"robustness value, {share:.1%}": (share, share, "#D55E00")}
        marks |= {
            name: (each.treatment_share, each.outcome_share, "#0072B2")
            for name, each in self.benchmarks.items()
        }
        for name, (across, up, colour) in marks.items():
            ax.plot(across, up, "o", color=colour, clip_on=False)
            is_on_left = across < shares[-1] / 2
            offset = (5, 4) if is_on_left else (-7, -4)
            edge = "left" if is_on_left else "right"
            style = {"textcoords": "offset points", "fontsize": "small", "parse_math": False}
            ax.annotate(name, (across, up), offset, ha=edge, **style)
        ax.set(xlabel="The confounder's share of the treatment", ylabel="Its share of the outcome")
        ax.set_title(
            f"{'Upper' if side else 'Lower'} bound on the {self._title}", fontsize="medium", parse_math=False
        )
        return ax

    def _blocks(self) -> list[str | Grid]:
        table = self.to_dict()
        figure = figure_format(abs(self.estimate) / 3, 3)
        rows = [["confounder", "share of outcome", "share of treatment", "lower bound", "upper bound"]]
        for name, *figures in zip(*table.values(), strict=True):
            rows.append([name, *map(format, figures, (".1%", ".1%", figure, figure))])
        text = (
            f"Robustness value: {self.robustness_value:.1%}. A confounder with that share of both the "
            f"outcome and the treatment could bring the estimate to {self.null:g}."
        )
        if (share := self.interval_robustness_value) is not None:
            text += (
                f" With {share:.1%}, the interval reaches it." if share else " The interval holds it already."
            )
        return [
            f"Unmeasured confounding of the {self._title}, estimated as {self.estimate:{figure}}",
            text,
            Grid(rows),
            *[_BEYOND_ALL] * any(each.treatment_share >= _MOST_SHARE for each in self.benchmarks.values()),
        ]


def _name_of(names: tuple[str, ...], multiple: float) -> str:
    name = " + ".join(names)
    if multiple == 1:
        return name
    return f"{multiple:g} × {name}" if len(names) == 1 else f"{multiple:g} × ({name})"


def read_multiples(multiples: Any) -> tuple[float, ...]:
    listed = list(multiples) if isinstance(multiples, Iterable) else [multiples]
    if not listed:
        raise ValueError("multiples must be one or more positive numbers, but is empty.")
    return tuple(as_positive("each of multiples", multiple) for multiple in listed)


def check_shares(outcome_share: Any, treatment_share: Any) -> None:
    check_range("outcome_share", 0 if outcome_share == 1 else outcome_share, 1)
    check_range("treatment_share", treatment_share, 1)
