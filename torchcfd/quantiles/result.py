"""The result of `estimate` with ``quantiles=``."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.inference.pipeline import Analysis
from torchcfd.inference.reporting import make_effect
from torchcfd.quantiles.analysis import quantile_analysis
from torchcfd.quantiles.request import Quantiles
from torchcfd.reports.estimate import assumption, model_lines
from torchcfd.reports.plots import COLOURS, GREY
from torchcfd.reports.population import describe_population
from torchcfd.results.effect import Effect
from torchcfd.results.result import doubt_lines
from torchcfd.support.display import Grid, Report, new_axes
from torchcfd.support.records import storable
from torchcfd.support.words import count, figure_format, place_of


@storable("quantile effect")
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantileEffect(Effect):
    """An `Effect`: the difference of the groups' quantiles. Print it for a short report.

    Each quantile of each outcome counts among the `outcomes`, under a name such as "pay q0.5". So with one
    outcome and two groups, the arrays run over the `quantiles`, and the `band` holds for all of them at once.
    It compares two distributions, and is no quantile of the rows' own effects.

    Attributes
    ----------
    quantiles : ndarray
    means, mean_intervals : dict
        For each group's label, its quantiles if the whole target were in that group. With an instrument, the
        compliers' quantiles under each label of the treatment.
    std_error : float or ndarray
        The interval's half-width over the critical value. The interval need not be symmetric.
    fit : BalanceFit
        The weights, their `balance_table()` and their `plot()`.

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> data = {"t": np.repeat([0, 1], 99), "y": np.r_[1:100, 2:200:2]}
    >>> torchcfd.estimate(data, "t", "y", [], quantiles=[0.25, 0.5]).estimate
    array([25., 50.])
    """

    quantiles: np.ndarray
    fit: Any
    _outcome_names: tuple[str, ...]  # without the quantiles

    _gap = Report._gap

    def _by_quantile(self, values: Any) -> np.ndarray:
        """(levels, contrasts or 1, outcomes, quantiles)."""
        return np.reshape(
            values, (max(len(self.levels), 1), -1, len(self._outcome_names), len(self.quantiles))
        )

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Draw the effect on one `outcome` against the quantile, with its band, and return the axes."""
        column = place_of("outcome", outcome, self._outcome_names)
        row = place_of("contrast", contrast, self.contrasts)
        order = np.argsort(self.quantiles)
        shares = self.quantiles[order]
        figures = [
            self._by_quantile(each)[:, row, column, order]
            for each in (self.estimate, *self.interval, *self.band)
        ]
        ax = new_axes(ax)
        for place, (estimate, lower, upper, *band) in enumerate(zip(*figures, strict=True)):
            colour = COLOURS[place % len(COLOURS)]
            label = f"{self.by} = {self.levels[place]}" if self.levels else self.contrasts[row]
            ax.fill_between(shares, *band, color=colour, alpha=0.15, linewidth=0)
            ax.vlines(shares, lower, upper, color=colour)
            ax.plot(shares, estimate, "o-", color=colour, label=label)
        if len(self.means) > 1:
            ax.axhline(0, color=GREY, linewidth=1)
        ax.set_xlabel("Quantile")
        ax.set_ylabel(f"{self.estimand}: {self._outcome_names[column]}", parse_math=False)
        title = f"{100 * self.level:g}% intervals, and the shaded band"
        for text in ax.legend(frameon=False, alignment="left", title=title).get_texts():
            text.set_parse_math(False)
        return ax

    def _why_no_sensitivity(self) -> str:
        return "for quantiles, since the bounds are for a difference of two means."

    def _quantiles_grid(self) -> Grid:
        whole = self.overall or self
        who = "group" if self.first_stage is None else "compliers"
        rows = [[f"{'overall ' * bool(self.levels)}quantile", *(f"{who} {label}" for label in whole.means)]]
        for place, (name, error) in enumerate(
            zip(self.outcomes, np.ravel(whole._mean_errors[0]), strict=True)
        ):
            style = figure_format(error, 3)
            rows.append([name, *(format(np.ravel(values)[place], style) for values in whole.means.values())])
        return Grid(rows)

    def _blocks(self) -> list[str | Grid]:
        study = self.fit._study
        findings = [*self._remarks(), *model_lines(self, self.fit._weighted)]
        by = f", by {self.by}" if self.by else ""
        return [
            f"{self.estimand}: {', '.join(self._outcome_names)}{by}\nFrom "
            f"{count(study.sample.table.rows, 'row')}.",
            self._grid(f"{100 * self.level:g}% "),
            *[self._quantiles_grid()] * (len(self.means) > 1),
            *describe_population(study),
            *["\n".join(findings)] * bool(findings),
            "\n".join([*doubt_lines(self.doubts), assumption(study)]),
        ]


def make_quantile_effect(
    main: Analysis, quantiles: Quantiles, fit: Any, shares: dict[str, float], doubts: list[str]
) -> QuantileEffect:
    """From the analysis of what the outcome models learned. The `doubts` may still grow."""
    analysis = quantile_analysis(main, quantiles, bool(fit._study.features))
    names = quantiles.sample.outcome_names
    further = {
        "quantiles": quantiles.shares,
        "fit": fit,
        "_outcome_names": names,
        "_ranks": main.plan.ranks.size,
    }
    effect = make_effect(QuantileEffect, analysis, doubts, shares, **further)
    if not main.plan.estimand.has_uptake:
        return effect
    *of_levels, of_whole = main.plan.estimand.first_stage(main.means)[:, 0].tolist()
    if effect.overall is None:
        return replace(effect, first_stage=of_whole)
    return replace(
        effect, first_stage=np.array(of_levels), overall=replace(effect.overall, first_stage=of_whole)
    )
