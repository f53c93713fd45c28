"""The result of `difference_in_differences`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.panels.comparisons import Comparison
from torchcfd.reports.plots import COLOURS, GREY
from torchcfd.results.effect import Effect
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid, Report, new_axes
from torchcfd.support.records import storable
from torchcfd.support.words import count


@storable("difference in differences")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DifferenceInDifferences(Effect):
    """An `Effect`: the mean effect over all treated units and periods. Print it for a short report.

    Each of the four breakdowns is an `Effect` whose arrays run over its `levels`, with a `band` that holds
    for all of them at once. The rows of `influence` are the units of positive weight, in sorted order.

    Attributes
    ----------
    by_event_time : Effect
        By the number of periods since the treatment began. Before that, a figure is for the change from the
        period before, and is zero if the trends are parallel.
    by_cohort : Effect
        By the period in which the treatment began, as the mean over that cohort's treated periods.
    by_period : Effect
        Among the units that are treated by then.
    by_cohort_and_period : Effect
        Every comparison, those before the treatment too.
    pretrend : named tuple or None
        Wald's test that all the effects at negative event times are zero: its `statistic`,
        `degrees_of_freedom` and `p_value`. None if no cohort has two periods before its treatment.
    comparisons : dict
        For each (cohort, period), a named tuple of the `estimate`, the `units` that take part, which of them
        are `treated`, their `weights`, and the `fit` with its ``balance_table()``. With no covariates the fit
        is None.
    controls : str

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> unit, year = np.divmod(np.arange(120), 3)
    >>> treated = (unit < 20) & (year == 2)
    >>> y = unit + year + 5 * treated + np.random.default_rng(0).normal(size=120)
    >>> data = {"id": unit, "year": year, "treated": treated, "y": y}
    >>> study = torchcfd.difference_in_differences(data, "treated", "y")
    >>> study.by_event_time.levels, list(study.comparisons)
    ((-1, 0), [(2, 1), (2, 2)])
    """

    by_event_time: Effect
    by_cohort: Effect
    by_period: Effect
    by_cohort_and_period: Effect
    pretrend: Heterogeneity | None
    comparisons: dict[tuple[Any, Any], Comparison]
    controls: str

    _gap = Report._gap

    def plot(self, ax: Any = None) -> Any:  # type: ignore[override]
        """Draw the event study, with pointwise intervals inside the band, and return the axes."""
        effect = self.by_event_time
        times = np.array(effect.levels)
        ax = new_axes(ax)
        for colour, name, chosen in ((COLOURS[0], "before", times < 0), (COLOURS[1], "treated", times >= 0)):
            if chosen.any():
                for ends, width in ((effect.band, 1), (effect.interval, 3)):
                    ax.vlines(times[chosen], ends[0][chosen], ends[1][chosen], color=colour, linewidth=width)
                ax.plot(times[chosen], effect.estimate[chosen], "o", color=colour, label=name)
        ax.axhline(0, color=GREY, linewidth=1)
        ax.locator_params("x", integer=True)
        ax.set_xlabel("Periods since the treatment began")
        ax.set_ylabel(f"ATT on {self.outcomes[0]}", parse_math=False)
        ax.legend(
            frameon=False, alignment="left", title=f"{100 * self.level:g}% intervals, and the thinner band"
        )
        return ax

    def _blocks(self) -> list[str | Grid]:
        ends = f"{100 * self.level:g}% "
        controls = {"never": "never-treated", "not_yet": "not-yet-treated"}[self.controls]
        title = (
            f"Difference in differences: the mean effect on {self.outcomes[0]} over all treated units and "
            f"periods\nFrom {count(self._rows, 'unit')} and {count(len(self.by_cohort.levels), 'cohort')}, "
            f"with {controls} controls."
        )
        blocks: list[str | Grid] = [title, self._grid(ends)]
        if len(self.by_event_time.levels) > 1:
            rows = self.by_event_time._grid(ends).rows[:-1]  # the last is the overall effect again
            blocks.append(Grid([[row[0], *row[3:]] for row in rows], left=0))
        trend = "The trends before the treatment cannot be tested, since that takes two periods."
        if self.pretrend is not None:
            trend = (
                f"Test that the trends were parallel before the treatment: p = {self.pretrend.p_value:.2g}."
            )
        given = " with the same covariates" * any(each.fit is not None for each in self.comparisons.values())
        assumption = (
            "Assumed: without the treatment, a cohort's outcome would have changed as that of "
            f"controls{given} did, and the treatment has no effect before it begins."
        )
        return [
            *blocks,
            "\n".join([trend, *self._remarks()]),
            "\n".join([*doubt_lines(self.doubts), assumption]),
        ]
