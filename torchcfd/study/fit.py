"""The result of `balance`."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.checks.overlap import Gap
from torchcfd.checks.weights import effective_size, warn_of_single_target
from torchcfd.inference.dose_overlap import warn_of_determined_dose
from torchcfd.inference.pipeline import Analysis, analyse, prepare
from torchcfd.inference.reporting import make_effect
from torchcfd.inference.request import Request
from torchcfd.reports import dose as dose_reports
from torchcfd.reports import plots
from torchcfd.reports.balance_table import BalanceTable, balance_table
from torchcfd.reports.diagnostics import inspect_weights
from torchcfd.reports.overlap import gaps_of, variables_of, warn_of_overlap
from torchcfd.reports.summary import Weighted, summary
from torchcfd.results.effect import Effect
from torchcfd.solvers import Solution
from torchcfd.study.dose_balance import dose_imbalance, refuse_group_options
from torchcfd.study.dose_response import DoseResponse, make_curve
from torchcfd.study.samples import OutcomeOptions, question_for, sample_to_weight, sample_with_outcomes
from torchcfd.study.weighting import Weighting
from torchcfd.support.display import Grid, Report
from torchcfd.support.ranks import ALONE, Ranks
from torchcfd.support.records import Stored, storable
from torchcfd.support.warnings import noting_doubts
from torchcfd.support.words import choose
from torchcfd.tables.covariates import encode, with_products
from torchcfd.tables.features import Feature
from torchcfd.tables.structure import Strata
from torchcfd.tables.study import Study
from torchcfd.tables.table import name_list

# The CFD visits every pair of rows. Above this, printing waits for it only if the solver did the same.
_QUICK_ROWS = 50_000
_FURTHER_OPTIONS = ("draws", "sizes", "folds", "fixed_target", "distributed")


@storable("balance fit")
@dataclass(frozen=True, eq=False, repr=False)
class BalanceFit(Stored, Report):
    """Balancing weights for a table, with their diagnostics and effects. Print it for a summary.

    Attributes
    ----------
    solution : Solution
        The solver's result, with the weights as a tensor of shape (n,).
    tuning : Tuning or None
        What `tune_on` learned.
    doubts : tuple of str
        The warnings about the table and the weights. Every effect from this fit carries them too.

    Examples
    --------
    >>> from torchcfd.study import balance
    >>> fit = balance({"group": ["a", "b"] * 20, "age": range(40)}, "group", "age")
    >>> fit.weights.shape, list(fit.effective_sample_size)
    ((40,), ['a', 'b'])
    """

    solution: Solution
    tuning: Any
    _study: Study
    _weighting: Weighting
    _weights: np.ndarray  # of the rows that count
    _seed: int | None
    doubts: tuple[str, ...] = ()

    @classmethod
    def _solved(
        cls,
        study: Study,
        weighting: Weighting,
        tuning: Any,
        seed: int | None,
        doubts: Iterable[str],
        clusters: Sequence[np.ndarray] = (),
    ) -> "BalanceFit":
        """`doubts` are those that reading the table has raised."""
        with noting_doubts(doubts) as all_doubts, torch.no_grad():
            sample = sample_to_weight(study, weighting)
            solution = sample.solve()
            weights = on_host(solution.weights).copy()
            gaps = gaps_of(study, clusters)
            target_rows = len(study.target or ())
            if sample.balancer.kernel is not None and not sample.balancer.holds_moments:
                warn_of_single_target(target_rows)  # moments match a population's means as they are
            if target_rows != 1:
                warn_of_overlap(study, gaps)
            if study.dose is not None:
                dose_reports.warn_of_dependence(study, weights, clusters)
                warn_of_determined_dose(variables_of(study), study.dose.values, clusters)
            inspect_weights(study, weights)
        every_row = torch.from_numpy(study.sample.spread(weights)).to(weighting.x.device)
        solution = replace(solution, weights=every_row)
        fit = cls(solution, tuning, study, weighting, weights, seed, tuple(all_doubts))
        vars(fit)["_gaps"] = gaps
        return fit

    def _inside(self, by: Strata) -> "BalanceFit":
        """This fit if it is balanced inside these strata, and otherwise a new one that is."""
        strata = self._study.strata
        if strata is not None and strata.holds(by):
            return self
        study = self._study.with_structure(by if strata is None else by.crossed(strata), self._study.observed)
        return self._solved(study, self._weighting.arranged(study), self.tuning, self._seed, self.doubts)

    def _analyse(
        self, outcome: Any, by: Any, options: OutcomeOptions, request: Request, ranks: Ranks = ALONE
    ) -> tuple["BalanceFit", Analysis]:
        """Return the fit that is balanced inside the levels of `by`, and the analysis under its weights."""
        with ranks.together():
            levels = None if by is None else Strata.read(self._study.sample, self._study.target, by)
            fit = self if levels is None else self._inside(levels)
            sample = sample_with_outcomes(fit._study, fit._weighting, outcome, levels, options)
        plan = prepare(sample, question_for(fit._study, options), request, ranks)
        return fit, analyse(plan, fit._weighting.tensor(fit._weights))

    @cached_property
    def _gaps(self) -> list[Gap]:
        return gaps_of(self._study)

    @property
    def _weighted(self) -> Weighted:
        how = self._weighting
        return Weighted(self._study, self._weights, self._gaps, how.method, how.layer, how.scale)

    @property
    def weights(self) -> Any:
        """A weight for each row, sampling weights included, with mean one in each group.

        A pandas Series with the table's index, a polars Series, or else a NumPy array; a fresh copy each
        time. Rows of zero sampling weight get zero and are not counted in the mean. Horvitz–Thompson
        weights have mean one only approximately.
        """
        sample = self._study.sample
        return sample.table.series(sample.spread(self._weights), "weight")

    @property
    def effective_sample_size(self) -> dict[Any, float]:
        """(Σw)² / Σw² for each group's label. With a dose, the one group is "sample"."""
        sizes = effective_size(self._study.masses(self._weights)[:-1])
        return dict(zip(self._study.groups.labels, sizes.tolist(), strict=True))

    def squared_cfd(self) -> dict[str, tuple[float, float]]:
        """Return the imbalance before and after weighting, on the scaled covariates.

        "between groups" is summed over the pairs of groups, and "to the target" over the groups. For a dose
        they are its "distance covariance" with the covariates, and the change "of the margins". The first
        call takes one pass over all pairs of rows.
        """
        return dict(self._imbalance)

    @cached_property
    def _imbalance(self) -> dict[str, tuple[float, float]]:
        if self._study.dose is not None:
            return dose_imbalance(self._study, self._weighting, self._weights)
        groups = len(self._study.groups)
        first, second = np.array(list(itertools.combinations(range(groups + 1), 2))).T
        masses = np.stack([self._study.masses(), self._study.masses(self._weights)])
        distances = self._weighting.squared_cfd(masses[:, :-1] - masses[:, -1:], first, second)
        parts = {"between groups": second < groups, "to the target": second == groups}
        totals = {name: distances[:, chosen].sum(1) for name, chosen in parts.items() if chosen.any()}
        return {name: (float(before), float(after)) for name, (before, after) in totals.items()}

    def effect(
        self,
        outcome: Any,
        inference: str | None = "subsampling",
        *,
        outcome_model: Any = None,
        level: float = 0.95,
        seed: int | None = None,
        reference: Any = None,
        measure: str = "difference",
        cluster: Any = None,
        by: Any = None,
        **options: Any,
    ) -> Effect:
        """Return the weighted difference in an outcome: the LATE if there is an instrument.

        `torchcfd.estimate` is usually more accurate, since it learns from the outcome what to balance.

        Parameters
        ----------
        outcome : column name, list of names, or values of shape (n,) or (n, k)
            Names refer to the table as it was when it was balanced. A pandas Series is aligned by its index.
        inference : {"subsampling", "influence", "bootstrap", "paper", None}
            As for `estimate_effect`. The first two allow for the bias that CFD weights leave.
        outcome_model : "kernel", a scikit-learn learner, or a list of these, optional
            Augment the weights with regressions of the outcome, which makes the estimate doubly robust. A
            learner gets the encoded covariates; if it picks columns by name, a data frame of the original
            ones.
        level : float
            The interval's nominal coverage.
        seed : int, optional
            By default the one given to `balance`.
        reference : label, optional
            The group that the others are compared with. By default the controls; among more than two groups
            the focal one, or else the first.
        measure : {"difference", "ratio", "odds_ratio"}
            How the groups' means are compared; with an instrument, the compliers' means. The last two have
            their intervals made on the log scale.
        cluster : column name, list of names, or values, optional
            Rows that are not independent, such as pupils in a school. Draws and folds take whole clusters,
            and the influence interval is cluster-robust. Two columns give two-way clusters.
        by : column name, list of names, or values, optional
            Give an effect for each level, the overall effect and a test of their difference. Unless the fit
            is balanced inside these levels already, it is solved again, with the same settings.
        **options
            `draws`, `sizes`, `folds`, `fixed_target` and `distributed`, as for `estimate_effect`.

        Returns
        -------
        Effect
        """
        if self._study.dose is not None:
            raise ValueError(
                "This fit has a dose, and no groups to compare. Call dose_response() for its curve."
            )
        for name in options:
            choose("A further option of effect()", name, _FURTHER_OPTIONS)
        ranks = Ranks.of(options.pop("distributed", False))
        asked = OutcomeOptions(measure, reference, cluster, options.pop("fixed_target", False))
        with ranks.together():
            request = Request.read(
                inference, level, self._seed if seed is None else seed, outcome_model, **options
            )
        with noting_doubts(self.doubts) as doubts:
            _, analysis = self._analyse(outcome, by, asked, request, ranks)
        return make_effect(Effect, analysis, doubts)

    def dose_response(
        self,
        outcome: Any,
        at: Any = None,
        *,
        reference: float | None = None,
        level: float = 0.95,
        cluster: Any = None,
        measure: str = "difference",
        by: Any = None,
        fixed_target: bool = False,
    ) -> DoseResponse:
        """Return the mean outcome at each dose, for a fit with ``continuous=True``.

        It is a weighted regression on a cubic spline with few knots. The intervals and the band allow for the
        bias that this leaves. `torchcfd.estimate` corrects for it too, and is usually more accurate.

        Parameters
        ----------
        outcome : column name, list of names, or values of shape (n,) or (n, k)
        at : number or sequence of them, optional
            The doses, inside the data's range. By default 50 from the 2.5% to the 97.5% quantile.
        reference : float, optional
            A dose to compare with: the curve is then the difference from its mean.
        level : float
        cluster, by, fixed_target
            As for `effect`.
        measure : {"difference", "ratio", "odds_ratio"}
            How each dose's mean is compared with the reference's. With no `reference`, a ratio is taken to
            the lowest of the doses.

        Returns
        -------
        DoseResponse
        """
        if self._study.dose is None:
            raise ValueError(
                "dose_response() needs balance(..., continuous=True). For groups, call effect()."
            )
        request = Request("influence", level, self._seed or 0)
        with noting_doubts(self.doubts) as doubts:
            asked = OutcomeOptions(measure, reference, cluster, fixed_target, at)
            fit, analysis = self._analyse(outcome, by, asked, request)
        return make_curve(analysis, analysis.plan.model, fit, doubts)

    def balance_table(
        self,
        *,
        denominator: str | None = None,
        binary: str = "raw",
        pair: tuple[Any, Any] | None = None,
        extra: Hashable | Iterable[Hashable] | None = None,
        powers: int = 1,
        interactions: bool = False,
        subset: Any = None,
        threshold: float | None = None,
    ) -> BalanceTable:
        """Compare the groups on each covariate, or correlate a dose with it, before and after weighting.

        Parameters
        ----------
        denominator : {"pooled", "treated", "control", "target", "all"}, optional
            Whose standard deviation, before weighting, divides a mean difference. By default "pooled" for
            the ATE, and otherwise the target's, which for the ATT and the ATC is the focal group.
        binary : {"raw", "standardize"}
            Whether the differences of binary covariates are divided too.
        pair : two labels, optional
            Compare the first with the second; either may be "target". By default the treated are compared
            with the controls, and where there are more distributions each figure is that of the worst pair.
        extra : column name or list of them, optional
            Columns to report beside the covariates, though they were not balanced.
        powers : int
            Also report the powers of each continuous covariate, up to this one.
        interactions : bool
            Also report the product of each pair of covariates.
        subset : column name or booleans of shape (n,), optional
            Compare the groups within these rows. The denominators stay those of the whole sample.
        threshold : float, optional
            Mark and count the absolute differences that exceed it after weighting.

        Returns
        -------
        BalanceTable
        """
        given = dict.fromkeys(name_list(extra, "extra"))
        names = [name for name in given if name not in self._study.covariates]
        features = with_products(self._study.features + self._encode(names), powers, interactions)
        if not self._study.features and not names:
            raise ValueError("This fit has no covariates to compare. Name columns to check with extra=.")
        options: dict[str, Any] = {"denominator": denominator, "binary": binary, "pair": pair}
        if self._study.dose is None:
            return balance_table(
                self._study, self._weights, features, subset=subset, threshold=threshold, **options
            )
        refuse_group_options(options)
        covariance = (
            self._imbalance["distance covariance"] if subset is None and self._has_imbalance else None
        )
        return dose_reports.dose_table(self._study, self._weights, features, subset, threshold, covariance)

    def _encode(self, names: list[Hashable]) -> list[Feature]:
        study = self._study
        return encode(study.sample, study.target, names, study.categorical, "indicator")

    def plot(
        self, kind: str | None = None, covariate: Hashable | None = None, *, ax: Any = None, **options: Any
    ) -> Any:
        """Draw a diagnostic with matplotlib, and return its axes.

        Parameters
        ----------
        kind : {"love", "weights", "distribution", "ecdf"}, optional
            Each covariate's imbalance before and after; each group's weights; or one covariate in each
            group, before and after, as histograms or bars, or as distribution functions. By default
            "love", or "distribution" if `covariate` is given. For a dose, that sets it against the covariate.
        covariate : column name, optional
            For the last two kinds. It need not have been balanced.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure.
        **options
            For "love": `statistic` ("difference", "variance_ratio" or "ks"; for a dose, "correlation"),
            `threshold` (0.1 for differences; None for no line), `top` (the 40 least balanced by default; None
            for all) and the options of `balance_table`. For "weights" and "distribution": `bins`.

        Returns
        -------
        matplotlib.axes.Axes
        """
        if hasattr(kind, "get_figure"):
            raise TypeError("Pass the axes by keyword: plot(ax=ax).")
        if kind is None:
            kind = "love" if covariate is None else "distribution"
        choose("kind", kind, tuple(plots.OPTIONS))
        for name in options:
            choose(f"An option of plot({kind!r})", name, ("ax", *plots.OPTIONS[kind]))
        if (covariate is None) != (kind in ("love", "weights")):
            raise ValueError(
                f"covariate= is needed for 'distribution' and 'ecdf', and only for them; got "
                f"kind={kind!r} and covariate={covariate!r}."
            )
        if kind == "love":
            own = {name: options.pop(name) for name in plots.LOVE_OPTIONS if name in options}
            return plots.love(self.balance_table(**options), ax, **own)
        if kind == "weights":
            return plots.weights(self._study, self._weights, ax, **options)
        features = [f for f in self._study.features if f.source == covariate] or self._encode([covariate])
        is_factor = features[0].level is not None
        if self._study.dose is None or kind == "ecdf" or options or (is_factor and len(features) > 2):
            return plots.distribution(self._study, self._weights, features, ax, kind == "ecdf", **options)
        return dose_reports.scatter(self._study, self._weights, features[-1 if is_factor else 0], ax)

    @property
    def _has_imbalance(self) -> bool:
        rows = len(self._study.sample) + len(self._study.target or ())
        quick = rows <= _QUICK_ROWS or self.solution.solver not in ("newton", "low_rank")
        return quick or "_imbalance" in vars(self)

    def _blocks(self) -> list[str | Grid]:
        imbalance = self._imbalance if self._has_imbalance else None
        return summary(self._weighted, self.solution, imbalance, self.tuning)
