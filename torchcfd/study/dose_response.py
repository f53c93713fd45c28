"""The result for a dose."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torchcfd.checks.arguments import is_number
from torchcfd.checks.arrays import on_host
from torchcfd.estimands.curve import Curve
from torchcfd.inference.dose_slope import average_slope
from torchcfd.inference.pipeline import Analysis
from torchcfd.inference.reporting import LEVELS, WHOLE, Part, level_fields, model_fields, shared_fields
from torchcfd.outcomes.model import FittedCorrector, FittedModel
from torchcfd.reports import curve as reports
from torchcfd.results.effect import Effect
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.result import Confounding, Result
from torchcfd.results.sensitivity import Sensitivity
from torchcfd.support.display import Grid, data_frame
from torchcfd.support.records import storable
from torchcfd.support.words import listing, place_of

_COLUMNS = "estimate", "std_error", "lower", "upper", "band_lower", "band_upper"


class SlopeUnavailable(ValueError, AttributeError):
    """It is an AttributeError too, so that tools which list an object's attributes pass over it."""


@storable("dose response")
@dataclass(frozen=True, eq=False, repr=False)
class DoseResponse(Result):
    """The mean outcome if everyone had each dose. Print it for a short report.

    The arrays are (doses,), with a further dimension for several outcomes. With `by`, a first dimension runs
    over the `levels`. It keeps the fitted rows, so a pickle of it holds data.

    Attributes
    ----------
    doses : ndarray
    estimate, std_error : ndarray
        For a ratio or an odds ratio, the standard error is that of its logarithm. So is `bias`.
    interval, band : tuple of ndarray
        The lower and the upper ends. An interval holds at one dose. Each outcome's band holds at all of the
        `doses` at once, in all of the `levels`.
    p_value : ndarray
        Two-sided, at each dose, for an estimate of zero or a ratio of one. It is of use with a `reference`.
    influence : ndarray or None
        Each row's term in the error of the estimate.
    reference : float or None
        The dose that the others are compared with, if any.
    estimand : str
        "Dose response", or "Dose response in the target".
    measure : str
    bias : ndarray or None
        How far the imbalance that is left and the few knots shift a weighted curve. The intervals allow for
        it. None from `estimate`, which corrects for it.
    treatment : str
    outcomes : tuple of str
    level : float
    fit : BalanceFit or None
        The weights, their `balance_table()` and their `plot()`. A pooled curve has none.
    doubts : tuple of str
        The warnings about this result, with those about the weights behind it.
    by : str or None
    levels : tuple
    overall : DoseResponse or None
        With `by`, the curve of all the levels, each by its share of the target.
    heterogeneity : named tuple or None
        Wald's test at each dose that all levels have the same estimate.
    outcome_model, clusters, lost, degrees_of_freedom, imputations, missing_information
        As in `Effect`.

    Examples
    --------
    >>> from torchcfd.study import estimate
    >>> age, luck, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> data = {"age": age, "dose": age + luck, "y": 2 * (age + luck) + 3 * age + noise / 5}
    >>> curve = estimate(data, "dose", "y", "age", continuous=True, at=[-1, 1], reference=0)
    >>> curve.estimate.round()
    array([-2.,  2.])
    """

    doses: np.ndarray
    estimate: np.ndarray
    std_error: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    band: tuple[np.ndarray, np.ndarray]
    reference: float | None
    bias: np.ndarray | None
    treatment: str
    outcomes: tuple[str, ...]
    level: float
    clusters: int | None
    fit: Any
    doubts: tuple[str, ...] = ()
    estimand: str = Curve.title
    measure: str = "difference"
    p_value: Any = None
    outcome_model: str | None = None
    by: str | None = None
    levels: tuple[Any, ...] = ()
    overall: "DoseResponse | None" = None
    heterogeneity: Heterogeneity | None = None
    lost: int = 0
    degrees_of_freedom: Any = None
    imputations: int = 0
    missing_information: Any = None
    _received: np.ndarray = field(default_factory=lambda: np.empty(0))  # the rows' own doses
    _changes: tuple[np.ndarray, ...] = ()  # from the reference or the lowest dose, with their intervals' ends
    _slope: Effect | None = None

    _alike = ("estimand", "treatment", "measure", "outcomes", "doses", "reference", "by", "levels", "level")

    @property
    def slope(self) -> Effect:
        """The average change in the outcome for one more unit of the dose, over the rows at their own doses.

        It is a derivative; or a difference, if the dose has few values or a heap. Printing it says which. It
        is corrected by the outcome model, and is a difference whatever the `measure`. With `by` it has a
        figure for each level.
        """
        if self._slope is not None:
            return self._slope
        cause = "for a result that an earlier release stored. Estimate it again."
        if self.estimand != Curve.title:
            cause = "with target=, whose rows have no doses. Compare two doses, with at= and reference=."
        elif self._ranks > 1:
            cause = "for rows that are shared out among ranks. Compare two doses, with at= and reference=."
        raise SlopeUnavailable(f"slope is not available {cause}")

    def _by_level(self) -> list[tuple[str, np.ndarray]]:
        """The `_COLUMNS` as (6, doses, outcomes), for each of any levels and then overall."""
        figures = np.stack([self.estimate, self.std_error, *self.interval, *self.band])
        figures = figures.reshape(len(_COLUMNS), -1, len(self.doses), len(self.outcomes))
        if self.overall is None:
            return [("overall", figures[:, 0])]
        return [
            (str(level), figures[:, place]) for place, level in enumerate(self.levels)
        ] + self.overall._by_level()

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a line for each dose and outcome.

        With `by`, there are such lines for each level and then for the overall curve, and levels are text.
        """
        levels, figures = zip(*self._by_level(), strict=True)
        level, dose, outcome = np.indices((len(levels), len(self.doses), len(self.outcomes)))
        columns = {"level": np.array(levels)[level]} if self.levels else {}
        columns |= {"outcome": np.array(self.outcomes)[outcome], "dose": self.doses[dose]}
        columns |= zip(_COLUMNS, np.stack(figures, 1), strict=True)
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        """Draw the curve and its band, with the doses' distribution under it. Return the curve's axes."""
        return reports.plot(self, place_of("outcome", outcome, self.outcomes), self._received, ax)

    def sensitivity(
        self,
        outcome_share: float = 0.03,
        treatment_share: float = 0.03,
        *,
        dose: float | None = None,
        benchmarks: Any = None,
        null: float | None = None,
        outcome: str | None = None,
        stratum: Any = None,
        multiples: Any = 1,
    ) -> Sensitivity:
        """Ask how strong an unmeasured confounder would have to be to explain a change along the curve away.

        The change is that from the `reference` to one dose. With no reference it is from the lowest dose.

        Parameters
        ----------
        dose : float, optional
            One of the curve's `doses`. By default the one farthest from where the change starts.
        outcome_share, treatment_share, benchmarks, null, outcome, stratum, multiples
            As for `Effect.sensitivity`.

        Returns
        -------
        Sensitivity
        """
        start = float(self.doses.min()) if self.reference is None else self.reference
        place = int(np.abs(self.doses - start).argmax()) if dose is None else self._place_of(dose)
        if self.doses[place] == start:
            raise ValueError(
                f"The dose {start:g} would be compared with itself, which no confounder can affect. Ask for "
                "another dose=, or give the curve another reference=."
            )
        column = place_of("outcome", outcome, self.outcomes)
        measure = "" if self.measure == "difference" else f" ({self._measure_title().strip()})"
        title = f"effect{measure} of {self.treatment} on {self.outcomes[column]}"
        title += f", {self.doses[place]:g} vs {start:g}"
        confounding = Confounding(outcome_share, treatment_share, benchmarks, null, multiples)
        return self._sensitivity(confounding, stratum, place, column, title)

    def _place_of(self, dose: Any) -> int:
        if is_number(dose):
            place = int(np.abs(self.doses - dose).argmin())
            if abs(self.doses[place] - dose) <= 1e-3 * np.ptp(self._received):  # as it was printed
                return place
        raise ValueError(
            f"dose must be one of the curve's doses, {listing(self.doses.tolist(), 6, '{:.4g}'.format)}; got "
            f"{dose!r}. For another, estimate the curve with at=."
        )

    def _effects(self) -> tuple[Any, ...]:
        return self._changes

    def _for_pooling(self) -> "DoseResponse":
        return replace(self, fit=None, bias=None, _changes=(), _model_shares=())

    def _pooled_parts(
        self, results: list["DoseResponse"], pool: Callable[[list[Any]], Any]
    ) -> dict[str, Any]:
        slopes = [result._slope for result in results]
        return {"_slope": None if None in slopes else pool(slopes)}

    def _blocks(self) -> list[str | Grid]:
        return reports.report(self, None if self.fit is None else self.fit._weighted)


def make_curve(
    analysis: Analysis,
    model: FittedModel | None,
    fit: Any,
    doubts: Iterable[str],
    shares: dict[str, float] | None = None,
) -> DoseResponse:
    sample = analysis.plan.sample
    estimand = analysis.plan.estimand
    assert isinstance(estimand, Curve) and sample.dose is not None
    shared = shared_fields(analysis, doubts) | {
        "estimand": estimand.name,
        "doses": estimand.doses,
        "reference": estimand.baseline if estimand.has_reference else None,
        "treatment": sample.dose.name,
        "fit": fit,
        "_ranks": analysis.plan.ranks.size,
        "_received": on_host(sample.dose.values[sample.with_outcome]),
    }
    shared |= model_fields(shares or {})

    def fields(part: Part) -> dict[str, Any]:
        assert analysis.uncertainty is not None
        changes = estimand.effect_figures
        ends = part.ends(analysis.uncertainty.interval, changes)
        return shared | part.fields() | {"_changes": (part.reported(part.estimates(), changes), *ends)}

    slope = None
    if isinstance(model, FittedCorrector) and sample.target is None and analysis.plan.ranks.size == 1:
        slope = average_slope(analysis, model, doubts, shares or {})
    whole = DoseResponse(**fields(Part(analysis, WHOLE)), _slope=slope and (slope.overall or slope))
    if sample.levels is None:
        return whole
    return DoseResponse(
        **fields(Part(analysis, LEVELS)), **level_fields(analysis), overall=whole, _slope=slope
    )
