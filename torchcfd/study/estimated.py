"""The result of `estimate`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchcfd.checks.arguments import check_level
from torchcfd.checks.arrays import on_host
from torchcfd.inference import Effect, drawing
from torchcfd.inference.corrected import OutcomeProcesses, row_effects
from torchcfd.reports.estimate import report
from torchcfd.study.fit import BalanceFit
from torchcfd.support.display import Grid, Report, data_frame
from torchcfd.support.words import count
from torchcfd.tables.new_rows import encode_like


@dataclass(frozen=True, eq=False)
class OutcomeFit:
    """What predictions and the report need. No factorisation is kept, so its size is linear in the rows."""

    models: OutcomeProcesses
    duals: Tensor  # (n, K)
    exact: bool
    contrast: Tensor  # (C, G)
    bounds: tuple[np.ndarray, np.ndarray]  # of each outcome's effects
    raw_means: np.ndarray  # (G, outcomes)
    allowance: np.ndarray  # (C, outcomes): the share of the variance that stands for bias


@dataclass(frozen=True, eq=False, repr=False)
class IndividualEffects(Report):
    """The effect at each row's covariates, from `Estimate.individual`.

    The arrays are (rows,), with a further dimension each for several contrasts and for several outcomes.

    Attributes
    ----------
    estimate, std_error : ndarray
    interval : tuple of ndarray
        The lower and the upper ends. They are for the mean effect among rows with these covariates, and hold
        one at a time, not jointly.
    outcomes, contrasts : tuple of str
    level : float

    Examples
    --------
    >>> from torchcfd.study import estimate
    >>> dose, treated = np.linspace(0, 1, 60), np.arange(60) % 2
    >>> effect = estimate({"dose": dose, "t": treated, "y": 4 * dose * treated}, "t", "y", "dose")
    >>> effect.individual({"dose": [0.25, 0.75]}).estimate.round(1)
    array([1., 3.])
    """

    estimate: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
    std_error: np.ndarray
    outcomes: tuple[str, ...]
    contrasts: tuple[str, ...]
    level: float

    def to_dict(self) -> dict[str, list]:
        """Return a dict of columns, with a line for each row (by its position), contrast and outcome."""
        row, contrast, outcome = np.indices((len(self.estimate), len(self.contrasts), len(self.outcomes)))
        columns = {
            "row": row,
            "outcome": np.array(self.outcomes)[outcome],
            "contrast": np.array(self.contrasts)[contrast],
            "estimate": self.estimate,
            "std_error": self.std_error,
            "lower": self.interval[0],
            "upper": self.interval[1],
        }
        return {name: np.ravel(column).tolist() for name, column in columns.items()}

    def to_frame(self, library: str = "pandas", *, escape: str | None = None) -> Any:
        """Return the table of :meth:`to_dict` as a data frame, with the options of `Effect.to_frame`."""
        return data_frame(self.to_dict(), library, escape)

    def _blocks(self) -> list[str | Grid]:
        shape = len(self.estimate), len(self.contrasts), len(self.outcomes)
        quantiles = np.nanquantile(self.estimate.reshape(shape), [0.05, 0.5, 0.95], axis=0)
        errors = np.nanmedian(self.std_error.reshape(shape), axis=0)
        rows = [["outcome", "contrast", "5%", "median", "95%", "median std error"]]
        for c, k in np.ndindex(shape[1:]):
            figures = (*quantiles[:, c, k], errors[c, k])
            rows.append([self.outcomes[k], self.contrasts[c], *(f"{each:,.4g}" for each in figures)])
        return [f"Individual effects of {count(shape[0], 'row')}", Grid(rows, left=2)]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Estimate(Effect):
    """An `Effect` from `estimate`, with what lies behind it. Print it for a short report.

    Attributes
    ----------
    fit : BalanceFit
        The weights, their `balance_table()` and their `plot()`. The estimate is the weighted difference
        plus a correction, so `fit.effect` does not repeat it.
    means : dict
        For each group's label, the outcome's mean if the whole target were in that group. The effects
        compare them; with an instrument, divided by the first stage.
    importance : dict of str to float
        Each covariate's share in predicting the outcome, the largest first. It is no measure of confounding.
    explained : float or ndarray
        The share of each outcome's variance inside the groups that is predicted, leaving each row out.
    doubts : tuple of str
        The warnings that the call gave.

    Examples
    --------
    >>> from torchcfd.study import estimate
    >>> a, b, noise = np.random.default_rng(0).normal(size=(3, 100))
    >>> data = {"a": a, "b": b, "t": np.arange(100) % 2, "y": 3 * b + noise}
    >>> effect = estimate(data, "t", "y", ["a", "b"])
    >>> list(effect.importance), list(effect.means), effect.doubts
    (['b', 'a'], [0, 1], ())
    """

    fit: BalanceFit
    means: dict[Any, Any]
    importance: dict[str, float]
    explained: Any
    doubts: tuple[str, ...]
    _outcomes: OutcomeFit
    _gap = Report._gap

    def individual(self, rows: Any = None, *, level: float | None = None) -> IndividualEffects:
        """Return the effect at each row's covariates, from the Gaussian process, with an interval.

        With an instrument it is the effect on the compliers there, and the interval is infinite where the
        instrument may move nobody. With a single group it is the outcome's mean. It is a difference, whatever
        the `measure`.

        Parameters
        ----------
        rows : table, optional
            New rows with the same covariates. By default the fitted ones, with NaN for any of zero sampling
            weight.
        level : float, optional
            By default the estimate's.

        Returns
        -------
        IndividualEffects
        """
        level = self.level if level is None else level
        check_level(level)
        study = self.fit._study
        weighting = self.fit._weighting
        fitted = self._outcomes
        x = weighting.x if rows is None else encode_like(study, rows, weighting.scale).to(weighting.x.device)
        found = row_effects(fitted.models, fitted.duals, fitted.exact, fitted.contrast, x, level)
        centre, error, margin = (on_host(each) for each in found)
        centre = centre.clip(*fitted.bounds)
        ends = [np.where(np.isinf(margin), side * margin, centre + side * margin) for side in (-1, 1)]

        def shaped(values: np.ndarray) -> np.ndarray:
            if rows is None:
                everyone = np.full((study.sample.table.rows, *values.shape[1:]), np.nan)
                everyone[study.sample.kept] = values
                values = everyone
            return values.reshape(len(values), *np.shape((self.overall or self).estimate))

        lower, upper = (shaped(end.clip(*fitted.bounds)) for end in ends)
        figures = shaped(centre), (lower, upper), shaped(error)
        return IndividualEffects(*figures, self.outcomes, self.contrasts, float(level))

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Plot the effects on one `outcome`, by default the first, with their intervals. Return the axes.

        `contrast` picks one of several. For the balance, use ``fit.plot()``.
        """
        return drawing.forest(self, self.outcomes[self._place(outcome, contrast)[1]], contrast, ax)

    def _blocks(self) -> list[str | Grid]:
        table = self.fit.balance_table(binary="standardize")
        return report(self, self.fit._weighted, table, self._outcomes.raw_means, self._outcomes.allowance)
