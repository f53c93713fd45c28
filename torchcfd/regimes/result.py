"""The result of `estimate_over_time`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.checks.weights import effective_size
from torchcfd.reports.balance_table import BalanceTable
from torchcfd.reports.estimate import model_lines
from torchcfd.results import drawing
from torchcfd.results.effect import Effect
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid, Report
from torchcfd.support.records import storable
from torchcfd.support.words import count, figure_format, place_of
from torchcfd.tables.panel import show


@storable("effect over time")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class EffectOverTime(Effect):
    """An `Effect`: each regime's mean outcome against the first one's. Print it for a short report.

    The rows of `influence` and of the `weights` are the `units`.

    Attributes
    ----------
    means, mean_intervals : dict
        For each regime's name, the mean outcome if every unit had followed it and none had dropped out.
    units, periods : tuple
        In sorted order. Units of zero sampling weight are not among them.
    followers : dict of ndarray
        For each regime, how many units follow it through each period and are seen after it.
    weights : dict of ndarray
        For each regime, (units, periods). They have mean one among a period's followers, and are zero for the
        others.
    effective_sample_size : dict of ndarray
        For each regime, (Σw)² / Σw² in each period.
    lost : int
        The number of units that dropped out.

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> unit, visit = np.divmod(np.arange(400), 2)
    >>> drug, noise = np.random.default_rng(0).random((2, 400))
    >>> data = {"id": unit, "visit": visit, "drug": drug < 0.5, "y": noise}
    >>> effect = torchcfd.estimate_over_time(data, "drug", "y", [])
    >>> list(effect.means), effect.followers["always"].shape, effect.weights["never"].shape
    (['never', 'always'], (2,), (200, 2))
    """

    units: tuple[Any, ...]
    periods: tuple[Any, ...]
    followers: dict[Any, np.ndarray]
    weights: dict[Any, np.ndarray]
    _tables: dict[Any, list[BalanceTable]]
    _treatment: str
    _time: str

    _gap = Report._gap

    @property
    def effective_sample_size(self) -> dict[Any, np.ndarray]:
        return {regime: effective_size(weights.T) for regime, weights in self.weights.items()}

    def balance_table(self, regime: Any, period: Any) -> BalanceTable:
        """Compare a period's followers with their target, on the whole history up to that period.

        The target is the followers of the period before, under their weights. For the first it is all units.
        """
        tables = list(self._tables.values())[place_of("regime", regime, list(self._tables))]
        shown = [show(each) for each in self.periods]
        return tables[
            shown.index(show(period)) if show(period) in shown else place_of("period", period, self.periods)
        ]

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Plot the contrasts with their intervals, and return the axes."""
        return drawing.forest(self, self.outcomes[self._place(outcome, contrast)[1]], contrast, ax)

    def _why_no_sensitivity(self) -> str:
        return "for a treatment over time, since the bounds are for a confounder of a single treatment."

    def _regimes_grid(self, ends: str) -> Grid:
        rows = [["regime", f"mean {self.outcomes[0]}", f"{ends}lower", f"{ends}upper"]]
        for (regime, mean), error in zip(self.means.items(), self._mean_errors, strict=True):
            figures = mean, *self.mean_intervals[regime]
            rows.append([str(regime), *(format(each, figure_format(error, 3)) for each in figures)])
        return Grid(rows)

    def _periods_grid(self) -> Grid:
        rows = [[""], [self._time], *([show(period)] for period in self.periods)]
        for regime, sizes in self.effective_sample_size.items():
            rows[0] += [str(regime), ""]
            rows[1] += ["followers", "effective"]
            for row, followers, size in zip(rows[2:], self.followers[regime], sizes, strict=True):
                row += [f"{followers:,}", f"{size:,.0f}"]
        return Grid(rows, header=2)

    def _remarks(self) -> list[str]:
        remarks = model_lines(self, None)
        if self.clusters is not None:
            remarks.append(f"The interval allows for {self._cluster_words()}.")
        if self.lost:
            remarks.append(
                f"{self.lost:,} of the units ({self.lost / self._rows:.1%}) dropped out. The others are "
                "weighted to stand for them."
            )
        return remarks

    def _blocks(self) -> list[str | Grid]:
        ends = f"{100 * self.level:g}% "
        title = (
            f"{self._subject}: regimes of {self._treatment}, and {self.outcomes[0]} at {self._time} "
            f"{show(self.periods[-1])}\nFrom {count(self._rows, 'unit')} over "
            f"{count(len(self.periods), 'period')}."
        )
        leaving = ", or the dropping out," * bool(self.lost)
        assumption = (
            "Assumed: in each period, nothing but the covariates so far and the earlier treatments "
            f"influences both {self._treatment}{leaving} and the outcome. A row's covariates were measured "
            "before its treatment."
        )
        remarks = self._remarks()
        return [
            title,
            *[self._grid(ends)] * (len(self.means) > 1),
            self._regimes_grid(ends),
            self._periods_grid(),
            *["\n".join(remarks)] * bool(remarks),
            "\n".join([*doubt_lines(self.doubts), assumption]),
        ]
