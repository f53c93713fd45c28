"""The dose-response curve: which doses it is for, and the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchcfd.checks.arguments import is_number
from torchcfd.checks.tensors import as_tensor
from torchcfd.inference.curve import Curve, DoseProcesses
from torchcfd.inference.inspection import warn_of_few_clusters
from torchcfd.outcomes.spline import Spline
from torchcfd.reports import dose as reports
from torchcfd.reports.diagnostics import effective_size, warn_of_second_roles
from torchcfd.study.weighting import Weighting
from torchcfd.support.display import Grid, Report, data_frame
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose, count, figure_format, listing
from torchcfd.tables.structure import read_clusters
from torchcfd.tables.study import Study

_GRID = 50
_PRINTED = 7
_LEAST_ROWS = 20
_FAR = 0.1  # of the doses' range, from the nearest of them


@dataclass(frozen=True, eq=False, repr=False)
class DoseResponse(Report):
    """The mean outcome if everyone had each dose. Print it for a short report.

    The arrays are (doses,), with a further dimension for several outcomes.

    Attributes
    ----------
    doses : ndarray
    estimate, std_error : ndarray
    interval, band : tuple of ndarray
        The lower and the upper ends. An interval holds at one dose, and the band at all of `doses` at once.
    reference : float or None
        The dose whose mean is subtracted from the curve, if any.
    bias : ndarray or None
        How far the imbalance that is left and the few knots shift a weighted curve. The intervals allow for
        it. None from `estimate`, which corrects for it.
    treatment : str
    outcomes : tuple of str
    level : float
    clusters : int or None
    fit : BalanceFit
        The weights, their `balance_table()` and their `plot()`.
    doubts : tuple of str
        The warnings that the call gave.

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

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a line for each dose and outcome."""
        columns = {
            "outcome": np.tile(self.outcomes, len(self.doses)),
            "dose": np.repeat(self.doses, len(self.outcomes)),
        }
        columns |= {"estimate": self.estimate, "std_error": self.std_error}
        columns |= zip(
            ("lower", "upper", "band_lower", "band_upper"), (*self.interval, *self.band), strict=True
        )
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def plot(self, ax: Any = None, *, outcome: str | None = None) -> Any:
        """Draw the curve and its band, with the doses' distribution under it. Return the curve's axes."""
        outcome = self.outcomes[0] if outcome is None else outcome
        dose = self.fit._study.dose.values
        choose("outcome", outcome, self.outcomes)
        return reports.curve_plot(self, self.outcomes.index(outcome), dose, Spline.of(dose).heaps, ax)

    def _blocks(self) -> list[str | Grid]:
        study = self.fit._study
        weights = self.fit._weights
        table = self.to_dict()
        width = len(self.outcomes)
        shown = np.unique(np.linspace(0, len(self.doses) - 1, _PRINTED).round().astype(int))
        percent = f"{100 * self.level:g}%"
        rows = [
            [
                "outcome",
                self.treatment,
                "estimate",
                "std error",
                f"{percent} lower",
                f"{percent} upper",
                "band lower",
                "band upper",
            ]
        ]
        for k, j in np.ndindex(width, len(shown)):
            name, dose, *figures = (column[shown[j] * width + k] for column in table.values())
            figure = figure_format(float(np.median(table["std_error"][k::width])), 3)
            rows.append(
                [
                    name,
                    f"{dose:,.6g}" if dose % 1 == 0 else f"{dose:,.4g}",
                    *(format(each, figure) for each in figures),
                ]
            )
        name, before, after = reports.worst_correlation(reports.dose_table(study, weights, study.features))
        against = "" if self.reference is None else f", less that at {self.reference:g}"
        clusters = f" in {self.clusters:,} clusters" if self.clusters else ""
        title = (
            f"Dose response: the mean of {', '.join(self.outcomes)} if everyone had each dose of "
            f"{self.treatment}{against}\nFrom {count(study.sample.table.rows, 'row')}{clusters}, worth "
            f"{effective_size(weights):,.0f} after weighting."
        )
        title += f" Shown at {len(shown)} of {len(self.doses)} doses." * (len(shown) < len(self.doses))
        balance = f"Worst correlation with the dose: {name}, {after:.3f} ({before:.3f} before weighting). "
        balance += (
            "The curve is corrected for what is left."
            if self.bias is None
            else "The intervals allow for what is left."
        )
        ending = [
            "Doubts:" if self.doubts else "Doubts: none found in the data.",
            *(f"- {each}" for each in self.doubts),
        ]
        ending.append(
            f"Assumed: nothing but these covariates influences both {self.treatment} and the outcome."
        )
        return [title, Grid(rows), balance, "\n".join(ending)]


def _given_doses(values: Any, name: str, dose: np.ndarray) -> np.ndarray:
    doses = np.atleast_1d(as_tensor(values, name, exact=True).detach().cpu().double().numpy()).copy()
    if doses.ndim > 1 or not len(doses) or not np.isfinite(doses).all():
        raise ValueError(f"{name} must be one or more finite doses; got {values!r}.")
    low = dose.min()
    high = dose.max()
    if len(outside := doses[(doses < low - 1e-7 * (high - low)) | (doses > high + 1e-7 * (high - low))]):
        raise ValueError(
            f"{name} has the doses {listing(outside.tolist(), 4)}, outside the data's range of {low:g} to "
            f"{high:g}. The curve there would be an extrapolation."
        )
    return doses.clip(low, high)


def _is_far(doses: np.ndarray, dose: np.ndarray) -> np.ndarray:
    ordered = np.unique(dose)
    above = np.searchsorted(ordered, doses).clip(1, len(ordered) - 1)
    nearest = np.minimum(np.abs(doses - ordered[above]), np.abs(doses - ordered[above - 1]))
    return nearest > max(_FAR * np.ptp(np.quantile(dose, [0.025, 0.975])), np.median(np.diff(ordered)))


def choose_doses(study: Study, at: Any, reference: Any) -> tuple[np.ndarray, float | None]:
    """By default from the 2.5% to the 97.5% quantile, without the stretches in which no row lies."""
    assert study.dose is not None
    dose = study.dose.values
    if len(dose) < _LEAST_ROWS:
        raise ValueError(
            f"A dose-response curve needs {_LEAST_ROWS} rows at least, but there are {len(dose)}."
        )
    if reference is not None and not is_number(reference):
        raise ValueError(f"For a curve, reference must be one dose; got {reference!r}.")
    reference = None if reference is None else float(_given_doses(reference, "reference", dose)[0])
    if at is not None:
        doses = _given_doses(at, "at", dose)
        if (far := _is_far(doses, dose)).any():
            warn(
                f"No row has a dose near {listing(doses[far].tolist(), 4)}, so the curve there is an "
                "extrapolation across a gap."
            )
        return doses, reference
    heaps = Spline.of(dose).heaps
    low, high = np.quantile(dose, [0.025, 0.975])
    rest = np.unique(dose[~np.isin(dose, heaps)])
    low, high = np.clip([low, high], rest[0], rest[-1])
    grid = rest[(rest >= low) & (rest <= high)] if len(rest) <= _GRID / 2 else np.linspace(low, high, _GRID)
    grid = grid.round() if high - low > 20 and not (rest % 1).any() else grid
    return np.unique(np.r_[grid[~_is_far(grid, dose)], heaps]), reference


def learn(
    study: Study, weighting: Weighting, outcome: Any, cluster: Any, seed: int
) -> tuple[tuple[str, ...], DoseProcesses]:
    assert study.dose is not None
    names, values = study.outcomes(outcome, "outcome")
    warn_of_second_roles(study, names, values)
    if (codes := read_clusters(study.sample, cluster)) is not None:
        if not codes.any():
            raise ValueError("All rows are in a single cluster, too few for an interval.")
        warn_of_few_clusters(codes.max() + 1, {})
    dose = weighting.tensor(study.dose.values)
    clusters = None if codes is None else weighting.tensor(codes).long()
    rows = weighting.x, dose, weighting.tensor(values), weighting.sample_weight, clusters
    return tuple(names), DoseProcesses.learn(*rows, weighting.layer, seed)


def respond(
    fit: Any,
    outcomes: tuple[str, ...],
    models: DoseProcesses,
    doses: np.ndarray,
    reference: float | None,
    level: float,
    augmented: bool,
) -> DoseResponse:
    weighting = fit._weighting
    cluster = models.observed.cluster
    exact = augmented and weighting.layer.solver != "low_rank"
    curves = models.curves(
        weighting.tensor(fit._weights), weighting.tensor(doses), reference, level, augmented, exact
    )
    found = Curve(*np.stack([np.stack(each) for each in curves], 2))
    ratios = np.sqrt(np.square(found.shift).mean(0) / (np.square(found.std_error).mean(0) + 1e-300))
    rounding = np.abs(found.shift).max(0) < 1e-6 * np.abs(models.outcomes.cpu().numpy()).max(1)
    if (ratios * ~rounding).max() > 0.5**0.5:
        warn(
            "The imbalance left after weighting, or the spline's few knots, shift the curve for "
            f"{outcomes[ratios.argmax()]} by more than its sampling error. The intervals are widened for it. "
            "Use torchcfd.estimate, which corrects the curve."
        )
    is_risk = ((models.outcomes == 0) | (models.outcomes == 1)).all(1).cpu().numpy()
    bounds = np.where(is_risk, 0 if reference is None else -1, -np.inf), np.where(is_risk, 1, np.inf)

    def shaped(values: np.ndarray) -> np.ndarray:
        return values[:, 0] if len(outcomes) == 1 else values

    def ends(margin: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return shaped((found.estimate - margin).clip(*bounds)), shaped(
            (found.estimate + margin).clip(*bounds)
        )

    return DoseResponse(
        doses=doses,
        estimate=shaped(found.estimate.clip(*bounds)),
        std_error=shaped(found.std_error),
        interval=ends(found.margin),
        band=ends(found.band_margin),
        reference=reference,
        bias=None if augmented else shaped(found.shift),
        treatment=str(fit._study.dose.name),
        outcomes=outcomes,
        level=float(level),
        clusters=None if cluster is None else int(cluster.max()) + 1,
        fit=fit,
    )
