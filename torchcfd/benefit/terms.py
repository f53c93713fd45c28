"""Each point's term in an estimate, from which every summary here is worked out.

A point with the mass p in the target has the term p · m(x) + c · e, where m is the fitted mean, c the row's
coefficient and e its held-out residual. For the ATE the terms are the doubly robust scores over n. Unlike
scores, they also serve where a row has a coefficient but no mass, as a control has for the ATT.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from torchcfd.checks.arrays import on_host
from torchcfd.inference.pipeline import Analysis
from torchcfd.inference.reporting import cluster_fields, kept_points
from torchcfd.inference.summary import Summary
from torchcfd.outcomes.folds import deal_units
from torchcfd.results.effect import Effect
from torchcfd.support.records import storable
from torchcfd.tables.columns import Column
from torchcfd.tables.covariates import covariate_columns
from torchcfd.tables.study import Study
from torchcfd.tables.table import name_list


@storable("row terms")
class RowTerms(NamedTuple):
    values: np.ndarray  # (P, G, O), which add up to the groups' means
    masses: np.ndarray  # (P,)
    outcomes: np.ndarray  # (n, O), with NaN where they are missing
    clusters: tuple[np.ndarray, ...]  # (n,) each
    kept: np.ndarray | None  # marks the points among the rows that the user gave

    @classmethod
    def of(cls, analysis: Analysis) -> "RowTerms | None":
        """None unless groups are compared on the outcomes themselves, in one process."""
        plan = analysis.plan
        sample = plan.sample
        if plan.responses.shape != sample.outcomes.shape or sample.groups == 1 or plan.ranks.size > 1:
            return None
        assert analysis.fit is not None and analysis.fit.correction is not None
        correction = analysis.fit.correction
        masses = sample.target_masses[:, None, None]
        values = masses * correction.fitted
        values[: len(sample.x)] += (
            correction.coefficients[:, -sample.groups :] * correction.residuals[:, None]
        )
        # The estimate uses the fit's own residuals, and not the held-out ones, so the sums differ a little.
        values = values + masses * (analysis.means[-1] - values.sum(0))
        outcomes = np.where(on_host(sample.cells >= 0)[:, None], on_host(sample.outcomes), np.nan)
        kept = kept_points(replace(sample, target_is_fixed=False))
        return cls(
            on_host(values), on_host(sample.target_masses), outcomes, tuple(sample.cluster_codes), kept
        )


@dataclass(frozen=True, eq=False)
class Contrast:
    """One group against the reference, on one outcome."""

    study: Study
    terms: RowTerms
    treated: int
    reference: int
    outcome: int
    outcome_name: str
    name: str
    estimand: str
    level: float
    seed: int
    bias_ratio: float  # the variance of the estimate's bias over that of its sampling error
    doubts: tuple[str, ...]

    @classmethod
    def of(cls, estimate: Any, study: Study, terms: RowTerms, contrast: int, outcome: int) -> "Contrast":
        share = min(float(estimate._allowance[contrast, outcome]), 0.99)
        return cls(
            study=study,
            terms=terms,
            treated=int(estimate._estimand.compared[contrast]),
            reference=estimate._estimand.reference,
            outcome=outcome,
            outcome_name=estimate.outcomes[outcome],
            name=estimate.contrasts[contrast],
            estimand=estimate.estimand,
            level=estimate.level,
            seed=estimate.seed or 0,
            bias_ratio=share / (1 - share),
            doubts=estimate.doubts,
        )

    @property
    def masses(self) -> np.ndarray:
        return self.terms.masses

    def of_group(self, group: int) -> np.ndarray:
        return self.terms.values[:, group, self.outcome]

    @property
    def differences(self) -> np.ndarray:
        """The terms (P,) of the effect."""
        return self.of_group(self.treated) - self.of_group(self.reference)

    def folds(self, count: int) -> np.ndarray:
        """Of the points. Clusters stay whole, and each fold has a like share of every group."""
        rows = len(self.study.sample)
        random = np.random.default_rng(self.seed)
        unit = self.terms.clusters[0] if self.terms.clusters else np.arange(rows)
        has_outcome = ~np.isnan(self.terms.outcomes[:, self.outcome])
        of_rows = deal_units(unit, self.study.groups.codes, has_outcome, count, random)
        return np.r_[of_rows, random.permutation(len(self.masses) - rows) % count]

    def columns(self, names: Any) -> list[tuple[Any, Column]]:
        """The named columns at the points, each with its name in the table. By default the covariates."""
        study = self.study
        names = study.covariates if names is None else dict.fromkeys(name_list(names, "columns"))
        for name in names:
            study.sample.table.check_name(name, "column")
            if str(name) == self.outcome_name or name == study.groups.column.name:
                role = "outcome" if str(name) == self.outcome_name else "treatment"
                raise ValueError(
                    f"{name!r} is the {role}, so it cannot say beforehand who benefits. Name columns that "
                    "were measured before the treatment."
                )
        return [
            (name, column)
            for name in names
            for column in covariate_columns(
                study.sample, study.target, [name], study.categorical, inspect=name not in study.covariates
            )
        ]

    def summary(self, estimate: Any, influence: np.ndarray, further: Any = 0.0) -> Summary:
        """Of figures (F,) with this influence (P, F), and with any `further` covariance.

        The bias that may be left is taken to stand to the sampling error as it does for the estimate itself.
        """
        estimate = np.atleast_1d(np.asarray(estimate, float))
        influence = influence.reshape(len(influence), -1)
        sampling = Summary.of_terms(
            estimate, influence, self.terms.clusters, self.level, np.zeros((len(estimate),) * 2)
        )
        unseen = self.bias_ratio * sampling.covariance + further
        return Summary.of_terms(estimate, influence, self.terms.clusters, self.level, unseen)

    def effect(self, summary: Summary, name: str, heading: str, **further: Any) -> Effect:
        """With `levels` among the `further` fields, it has a figure for each."""
        return Effect(
            **summary.fields("levels" in further, self.terms.kept),
            **cluster_fields(self.terms.clusters),
            estimand=name,
            outcomes=(self.outcome_name,),
            contrasts=(self.name,),
            inference="influence",
            doubts=self.doubts,
            _rows=len(self.study.sample),
            _heading=heading,
            **further,
        )
