"""The result of `estimate`."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.checks.arguments import check_level
from torchcfd.checks.arrays import on_host
from torchcfd.estimands.estimand import Estimand
from torchcfd.inference.pipeline import Analysis
from torchcfd.inference.reporting import make_effect
from torchcfd.outcomes.model import NewRows, Predictor
from torchcfd.reports.estimate import report
from torchcfd.results import drawing
from torchcfd.results.effect import Effect
from torchcfd.results.individual import IndividualEffects, conditional_effects
from torchcfd.results.result import squeezed
from torchcfd.samples.masses import group_masses, sampling_weights
from torchcfd.study.fit import BalanceFit
from torchcfd.support.display import Grid, Report
from torchcfd.support.distributions import critical_value
from torchcfd.support.records import storable
from torchcfd.tables.new_rows import encode_like, named_like


@storable("estimate")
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
        compare them; with an instrument, divided by the first stage. For a ratio with an instrument, they are
        the compliers' means under each label of the treatment.
    importance : dict of str to float
        Each covariate's share in predicting the outcome, the largest first. It is no measure of confounding.
    explained : float or ndarray
        The share of each outcome's variance inside the groups that is predicted, leaving each row out.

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
    importance: dict[str, float]
    explained: Any
    _estimand: Estimand
    _predictor: Predictor | None
    _individual_range: tuple[np.ndarray, np.ndarray]  # of each outcome's differences
    _raw_means: np.ndarray  # (groups, outcomes), under the sampling weights alone
    _allowance: np.ndarray  # (contrasts, outcomes): the share of the variance that stands for bias

    _gap = Report._gap

    def individual(self, rows: Any = None, *, level: float | None = None) -> IndividualEffects:
        """Return the conditional average treatment effect (CATE) at each row's covariates, with an interval.

        It comes from the outcome model alone. With an instrument it is the effect on the compliers there, and
        the interval is infinite where the instrument may move nobody. With a single group it is the outcome's
        mean. It is a difference, whatever the `measure`.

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
        if self._predictor is None:
            raise ValueError(f"The outcome model {self.outcome_model} makes no predictions for single rows.")
        study = self.fit._study
        posterior = self._predictor.predict(self._new_rows(rows))
        estimate, std_error = conditional_effects(self._estimand, posterior, len(self.outcomes), level)
        estimate = estimate.clip(*self._individual_range)
        margin = critical_value(level) * std_error
        ends = [np.where(np.isinf(margin), side * margin, estimate + side * margin) for side in (-1, 1)]

        def shaped(values: np.ndarray) -> np.ndarray:
            if rows is None:
                everyone = np.full((study.sample.table.rows, *values.shape[1:]), np.nan)
                everyone[study.sample.kept] = values
                values = everyone
            return values.reshape(len(values), *np.shape((self.overall or self).estimate))

        lower, upper = (shaped(end.clip(*self._individual_range)) for end in ends)
        return IndividualEffects(
            shaped(estimate), (lower, upper), shaped(std_error), self.outcomes, self.contrasts, float(level)
        )

    def _new_rows(self, rows: Any) -> NewRows:
        study = self.fit._study
        weighting = self.fit._weighting
        x = weighting.x
        if rows is None:
            return NewRows(
                x,
                lambda: {name: values[: len(x)] for name, values in study.named_covariates().items()},
                weighting.wide and weighting.wide.take(slice(len(x))),
            )
        encoded, wide = encode_like(study, rows, weighting.scale, weighting.wide_places)
        return NewRows(encoded.to(x.device), functools.partial(named_like, study, rows), wide)

    def plot(self, ax: Any = None, *, outcome: str | None = None, contrast: str | None = None) -> Any:
        """Plot the effects on one `outcome`, by default the first, with their intervals. Return the axes.

        `contrast` picks one of several. For the balance, use ``fit.plot()``.
        """
        return drawing.forest(self, self.outcomes[self._place(outcome, contrast)[1]], contrast, ax)

    def _blocks(self) -> list[str | Grid]:
        table = self.fit.balance_table(binary="standardize") if self.fit._study.features else None
        return report(self, self.fit._weighted, table, self._raw_means, self._allowance)


def make_estimate(
    analysis: Analysis,
    fit: BalanceFit,
    importance: dict[str, float],
    shares: dict[str, float],
    doubts: Iterable[str],
) -> Estimate:
    plan = analysis.plan
    sample = plan.sample
    assert analysis.fit is not None and analysis.uncertainty is not None
    raw_means = group_masses(sampling_weights(sample), sample.group, sample.groups) @ sample.outcomes
    centred = (sample.outcomes - raw_means[sample.group])[sample.with_outcome]
    residuals = analysis.fit.predictions.residuals(sample, plan.responses)[sample.with_outcome]
    residuals = plan.estimand.of_outcomes(residuals, len(sample.outcome_names))
    explained = (1 - (residuals.norm(dim=0) / centred.norm(dim=0)).square()).nan_to_num(0.0).clamp(min=0)
    variance = analysis.uncertainty.accuracy.variance
    allowance = (variance.allowance / variance.std_error.clip(min=1e-300)) ** 2
    low, high = replace(plan.estimand, measure="difference").effect_range()
    is_risk = on_host(sample.is_risk)
    return make_effect(
        Estimate,
        analysis,
        doubts,
        shares,
        fit=fit,
        importance=importance,
        _ranks=plan.ranks.size,
        explained=squeezed(on_host(explained)),
        _estimand=plan.estimand,
        _predictor=analysis.fit.predictor,
        _individual_range=(np.where(is_risk, low, -np.inf), np.where(is_risk, high, np.inf)),
        _raw_means=on_host(raw_means),
        _allowance=allowance[-1, plan.estimand.effect_figures],
    )
