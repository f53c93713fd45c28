"""The result of `survival`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.lifetimes import plot, report
from torchcfd.lifetimes.intervals import Figures
from torchcfd.lifetimes.summary import Summary
from torchcfd.results.effect import Effect
from torchcfd.results.pooling import check_alike, pool, rubin
from torchcfd.study.fit import BalanceFit
from torchcfd.support.display import Grid, Report, data_frame
from torchcfd.support.records import Stored, storable
from torchcfd.support.words import choose


@storable("survival curves")
@dataclass(frozen=True, eq=False, repr=False)
class SurvivalCurves(Stored, Report):
    """Each group's adjusted survival curve, and their contrasts. Print it for a short report.

    Arrays run over the `times` in their last dimension. With more than two groups a contrast's have the shape
    (contrasts, times). With `by`, a first dimension runs over the `levels`.

    Attributes
    ----------
    times : ndarray
        Durations are in days.
    horizon : float
    means : dict
        For each group's label, the share that would be free of any event, if the whole target were in that
        group. In a result from `incidence`, the share that would have had an event of its `cause`.
    mean_errors, mean_intervals, mean_bands : dict
        For each label: standard errors, and the lower and upper ends of pointwise intervals and of a band.
    estimate : ndarray
        The difference or the ratio of the groups' curves. A ratio is NaN where both are zero.
    interval, band : tuple of ndarray
        Pointwise, and for all the times at once.
    std_error : ndarray
        For a ratio, that of its logarithm.
    restricted_mean : Effect
        The contrast in the mean time free of any event, up to the horizon. For a `cause`, the contrast in the
        mean time that is lost to it.
    incidence : dict
        For each cause's label, the `SurvivalCurves` of its cumulative incidence. It is empty if there is only
        one cause.
    cause : label or None
    at_risk : dict
        For each label, the number of rows at risk.
    contrasts : tuple of str
    measure, level, by, levels, doubts, imputations
        As for `Effect`.
    overall : SurvivalCurves or None
        With `by`, the curves of all the levels together.
    fit : BalanceFit or None
        The weights, with their `balance_table()` and `plot()`. A pooled result has none.

    Examples
    --------
    >>> import numpy as np, torchcfd
    >>> data = {"drug": [0, 0, 0, 0, 1, 1, 1, 1] * 10, "months": [1, 2, 3, 4, 2, 3, 4, 4] * 10}
    >>> curves = torchcfd.survival(data | {"died": [1, 1, 1, 0] * 20}, "drug", "months", "died", [])
    >>> curves.times, curves.means[0], round(curves.restricted_mean.estimate, 2)
    (array([1., 2., 3., 4.]), array([0.75, 0.5 , 0.25, 0.25]), 0.75)
    """

    times: np.ndarray
    horizon: float
    restricted_mean: Effect
    incidence: dict[Any, "SurvivalCurves"]
    cause: Any
    overall: "SurvivalCurves | None"
    fit: BalanceFit | None
    _figures: Figures
    _summary: Summary

    @property
    def measure(self) -> str:
        return self.restricted_mean.measure

    @property
    def level(self) -> float:
        return self.restricted_mean.level

    @property
    def contrasts(self) -> tuple[str, ...]:
        return self.restricted_mean.contrasts

    @property
    def by(self) -> str | None:
        return self.restricted_mean.by

    @property
    def levels(self) -> tuple[Any, ...]:
        return self.restricted_mean.levels

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.restricted_mean.doubts

    @property
    def imputations(self) -> int:
        return self.restricted_mean.imputations

    def _of_contrasts(self, values: np.ndarray) -> np.ndarray:
        values = values[:, 0] if len(self.contrasts) == 1 else values
        return (values if self.levels else values[0]).copy()

    def _of_groups(self, values: np.ndarray) -> dict[Any, np.ndarray]:
        populations = slice(None) if self.levels else 0
        return {label: values[populations, place].copy() for place, label in enumerate(self._summary.labels)}

    def _ends(self, level: Any) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = self._figures.ends(level, self.measure == "ratio")
        return self._of_contrasts(lower), self._of_contrasts(upper)

    def _mean_ends(self, level: Any) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        lower, upper = map(self._of_groups, self._figures.mean_ends(level))
        return {label: (lower[label], upper[label]) for label in lower}

    @property
    def means(self) -> dict[Any, np.ndarray]:
        return self._of_groups(self._figures.means)

    @property
    def mean_errors(self) -> dict[Any, np.ndarray]:
        return self._of_groups(self._figures.mean_errors)

    @property
    def mean_intervals(self) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        return self._mean_ends(self.level)

    @property
    def mean_bands(self) -> dict[Any, tuple[np.ndarray, np.ndarray]]:
        return self._mean_ends(self._figures.band_levels)

    @property
    def at_risk(self) -> dict[Any, np.ndarray]:
        return self._of_groups(self._summary.at_risk)

    @property
    def estimate(self) -> np.ndarray:
        return self._of_contrasts(self._figures.estimate(self.measure == "ratio"))

    @property
    def std_error(self) -> np.ndarray:
        return self._of_contrasts(self._figures.std_error(self.measure == "ratio"))

    @property
    def interval(self) -> tuple[np.ndarray, np.ndarray]:
        return self._ends(self.level)

    @property
    def band(self) -> tuple[np.ndarray, np.ndarray]:
        return self._ends(self._figures.band_levels)

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a row for each time of each group's curve and of each contrast.

        With `by`, there are such rows for each level and then overall, and levels are text.
        """
        figures = self._figures
        is_ratio = self.measure == "ratio"
        parts = {
            "estimate": (figures.means, figures.estimate(is_ratio)),
            "std_error": (figures.mean_errors, figures.std_error(is_ratio)),
        }
        for prefix, level in (("", self.level), ("band_", figures.band_levels)):
            ends = zip(figures.mean_ends(level), figures.ends(level, is_ratio), strict=True)
            parts |= dict(zip((f"{prefix}lower", f"{prefix}upper"), ends, strict=True))
        names = [*self._summary.names, *self.contrasts]
        places = list(np.ndindex(len(figures.means), len(names), len(self.times)))
        columns: dict[str, list] = (
            {"level": [str(self.levels[s]) for s, _, _ in places]} if self.levels else {}
        )
        columns["curve"] = [names[curve] for _, curve, _ in places]
        columns["time"] = [float(self.times[time]) for _, _, time in places]
        columns |= {name: np.concatenate(pair, 1).ravel().tolist() for name, pair in parts.items()}
        if self.overall is None:
            return columns
        overall = self.overall.to_dict()
        overall["level"] = ["overall"] * len(overall["time"])
        return {name: values + overall[name] for name, values in columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame. The arguments are as for `Effect`."""
        return data_frame(self.to_dict(), library, escape)

    def plot(self, kind: str = "curves", *, stratum: Any = None, band: bool = False, ax: Any = None) -> Any:
        """Draw the curves with the numbers at risk beneath, and return the axes.

        Parameters
        ----------
        kind : {"curves", "contrast"}
            Each group's curve; or their difference or ratio, with both its intervals and its band.
        stratum : label, optional
            One of the `levels`. By default the overall curves.
        band : bool
            Shade each group's simultaneous band, and not its pointwise intervals.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        """
        if hasattr(kind, "get_figure"):
            raise TypeError("Pass the axes by keyword: plot(ax=ax).")
        choose("kind", kind, ("curves", "contrast"))
        choose("stratum", stratum, (None, *self.levels))
        if stratum is None:
            return plot.draw(self.overall or self, 0, kind, band, ax)
        return plot.draw(self, self.levels.index(stratum), kind, band, ax)

    def _blocks(self) -> list[str | Grid]:
        return report.blocks(self)

    @staticmethod
    def _pool(results: list[Any]) -> "SurvivalCurves":
        """Rubin's rules, on each group's curve and on the differences."""
        first = results[0]
        for place, result in enumerate(results):
            if not isinstance(result, SurvivalCurves):
                raise TypeError(f"pool takes results of one kind, but item {place} is not survival curves.")
            if not np.array_equal(result.times, first.times) or result.horizon != first.horizon:
                raise ValueError(
                    f"The curves of item {place} are at other times than the first's. Give every call the "
                    "same at= and horizon=, such as the first's."
                )
            check_alike(place, "cause", result.cause, first.cause)
            check_alike(place, "causes", tuple(result.incidence), tuple(first.incidence))

        def pooled(part: Callable[[Any], Any]) -> Any:
            return pool([part(result) for result in results])

        return replace(
            first,
            restricted_mean=pooled(lambda result: result.restricted_mean),
            incidence={cause: pool([each.incidence[cause] for each in results]) for cause in first.incidence},
            overall=first.overall and pooled(lambda result: result.overall),
            fit=None,
            _figures=_pooled_figures([result._figures for result in results]),
        )


def _pooled_figures(figures: list[Figures]) -> Figures:
    groups = figures[0].means.shape[1]
    pooled = rubin(
        [np.concatenate([each.means, each.estimate(False)], 1) for each in figures],
        [np.concatenate([each.mean_errors, each.errors], 1) for each in figures],
        np.mean([each.degrees_of_freedom for each in figures], 0),
    )
    return figures[0]._replace(
        means=pooled.estimate[:, :groups],
        mean_errors=pooled.std_error[:, :groups],
        errors=pooled.std_error[:, groups:],
        sizes=np.min([each.sizes for each in figures], 0),
        degrees_of_freedom=pooled.degrees_of_freedom,
        band_levels=np.max([each.band_levels for each in figures], 0),
    )
