"""The result of `estimate`."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from torchcfd.benefit.policy import Policy, learn_policy
from torchcfd.benefit.projection import project
from torchcfd.benefit.terms import Contrast, RowTerms
from torchcfd.benefit.validation import Validation, validation
from torchcfd.checks.arguments import as_count, check_level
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
from torchcfd.study.priorities import priorities_of
from torchcfd.support.devices import no_autocast
from torchcfd.support.display import Grid, Report
from torchcfd.support.distributions import critical_value
from torchcfd.support.records import storable
from torchcfd.support.warnings import noting_doubts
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
    _terms: RowTerms | None = None
    _model_option: Any = "auto"  # what `outcome_model=` was

    _gap = Report._gap

    def individual(self, rows: Any = None, *, level: float | None = None) -> IndividualEffects:
        """Return the conditional average treatment effect (CATE) at each row's covariates, with an interval.

        It comes from the outcome model alone. With an instrument it is the effect on the compliers there, and
        the interval is infinite where the instrument may move nobody. With a single group it is the outcome's
        mean. It is a difference, whatever the `measure`. The fitted rows' predictions have seen their own
        outcomes, so splitting those rows by them shows differences even where there are none. Use `validate`.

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

    @property
    def scores(self) -> np.ndarray | None:
        """Each row's doubly robust score: (rows, ...), with the overall estimate's shape after that.

        Its mean at any covariates is about the CATE there, as a difference. Its mean over the rows, under any
        sampling weights, is the ATE. It is NaN for a row of zero weight. It is None unless the target is all
        rows, and wherever `projection` is not available.
        """
        study = self.fit._study
        if self._terms is None or study.target or study.target_group is not None or study.tilt is not None:
            return None
        terms = self._terms.values
        differences = terms[:, on_host(self._estimand.compared)] - terms[:, [self._estimand.reference]]
        scores = np.full((study.sample.table.rows, *differences.shape[1:]), np.nan)
        scores[study.sample.kept] = differences / self._terms.masses[:, None, None]
        return scores.reshape(len(scores), *np.shape((self.overall or self).estimate))

    def projection(
        self, columns: Any = None, *, outcome: str | None = None, contrast: str | None = None
    ) -> Effect:
        """Return the best linear summary of the CATE: its least-squares regression on some columns.

        Parameters
        ----------
        columns : column name or list of them, optional
            Of the table, and measured before the treatment. By default all the covariates. A factor's first
            level is its reference.
        outcome, contrast : str, optional
            Which of several effects; by default the first. It is a difference, whatever the `measure`.

        Returns
        -------
        Effect
            Its `levels` are the intercept and the columns, and its `heterogeneity` tests that all slopes are
            zero.
        """
        return project(self._contrast("projection", outcome, contrast), columns)

    def validate(
        self, scores: Any = None, *, groups: int = 4, outcome: str | None = None, contrast: str | None = None
    ) -> Validation:
        """Test whether predictions of who benefits can be believed, and measure what they are worth.

        Parameters
        ----------
        scores : column name, values, function or `CounterfactualRegression`, optional
            Predicted effects, or any priority in which higher means a larger effect. By default our own: the
            rows are cut into five folds, and each is scored by the outcome model refitted to the earlier
            ones. Values must come from a model that never saw these rows' outcomes. A function takes booleans
            that mark the rows it may learn from, and returns a score for every row. A copy of a model is
            refitted in the same way, to the covariates.
        groups : int
            Into how many quantile groups the scores cut the rows.
        outcome, contrast : str, optional
            As for `projection`.

        Returns
        -------
        Validation
        """
        chosen = self._contrast("validate", outcome, contrast)
        groups = as_count("groups", groups, 2)
        with noting_doubts(self.doubts) as doubts, no_autocast():
            priorities = priorities_of(self, chosen, scores)
        return validation(replace(chosen, doubts=tuple(doubts)), priorities, groups)

    def policy(
        self,
        depth: int = 2,
        cost: float = 0.0,
        *,
        columns: Any = None,
        maximize: bool = True,
        outcome: str | None = None,
        contrast: str | None = None,
    ) -> Policy:
        """Return a shallow tree that says whom to treat, with its value on rows that did not choose it.

        Parameters
        ----------
        depth : int
            At most so many questions lead to a decision. Up to two, the search is exhaustive. A deeper tree
            looks two questions ahead at each step.
        cost : float
            Of treating one row, in the outcome's units.
        columns : column name or list of them, optional
            Those that the tree may ask about. By default all the covariates.
        maximize : bool
            Whether a higher outcome is better. Pass False for one such as death.
        outcome, contrast : str, optional
            As for `projection`.

        Returns
        -------
        Policy
        """
        return learn_policy(self._contrast("policy", outcome, contrast), columns, depth, cost, maximize)

    def _contrast(self, method: str, outcome: str | None, contrast: str | None) -> Contrast:
        if self._terms is None:
            raise ValueError(f"{method}() is not available {self._why_no_terms()}")
        return Contrast.of(self, self.fit._study, self._terms, *self._place(outcome, contrast))

    def _why_no_terms(self) -> str:
        if self.first_stage is not None:
            return (
                "with an instrument, since a row's score mixes its effect with its chance of complying. "
                "Run it on the intention-to-treat effect: give the instrument as the treatment."
            )
        if self._estimand.reference is None:
            return "for the mean of a single group, which has no effect that could differ between rows."
        if self._ranks > 1:
            return "for rows that are shared out among ranks. Estimate it again, in one process."
        if self._fitted_rows is None and self._influences:
            return "for an estimand with more than one response."
        return "for a result that an earlier release stored. Estimate it again."

    def _fitted_points(self, rows: slice) -> NewRows:
        """Some of the study's own rows."""
        study = self.fit._study
        weighting = self.fit._weighting
        rows = slice(*rows.indices(len(weighting.x)))
        return NewRows(
            weighting.x[rows],
            lambda: {name: values[rows] for name, values in study.named_covariates().items()},
            weighting.wide and weighting.wide.take(rows),
        )

    def _new_rows(self, rows: Any) -> NewRows:
        if rows is None:
            return self._fitted_points(slice(None))
        study = self.fit._study
        weighting = self.fit._weighting
        encoded, wide = encode_like(study, rows, weighting.scale, weighting.wide_places)
        return NewRows(encoded.to(weighting.x.device), functools.partial(named_like, study, rows), wide)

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
    model_option: Any,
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
        _terms=RowTerms.of(analysis),
        _model_option=model_option,
        _raw_means=on_host(raw_means),
        _allowance=allowance[-1, plan.estimand.effect_figures],
    )
