"""What an effect and a dose-response curve have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.checks.arguments import is_number
from torchcfd.checks.arrays import on_host
from torchcfd.estimands.measures import MEASURES
from torchcfd.estimands.slopes import Slopes
from torchcfd.results.confounding import BiasScale, FittedRows
from torchcfd.results.heterogeneity import Heterogeneity
from torchcfd.results.sensitivity import Sensitivity, check_shares, read_multiples
from torchcfd.support.display import Report
from torchcfd.support.records import Stored, storable
from torchcfd.support.warnings import warn
from torchcfd.support.words import choose


@storable("influence")
class Influence(NamedTuple):
    """The rows' influence on the means, and the slopes that take it to the figures, which may be many."""

    on_means: Tensor  # (P, S, G, K)
    slopes: Slopes
    kept: np.ndarray | None  # marks those P among the rows that the user gave

    def on_figures(self) -> np.ndarray:
        values = on_host(self.slopes.times(self.on_means))
        if self.kept is None:
            return values
        every_row = np.zeros((len(self.kept), *values.shape[1:]))
        every_row[self.kept] = values
        return every_row


class Confounding(NamedTuple):
    """The arguments of ``sensitivity`` that say which confounder is meant."""

    outcome_share: float
    treatment_share: float
    benchmarks: Any
    null: float | None
    multiples: Any


class Figures:
    """The public attributes of every result. Each kind makes fields of them, in its constructor's order."""

    estimate: Any
    interval: Any
    std_error: Any
    outcomes: tuple[str, ...]
    level: float
    band: Any
    p_value: Any
    doubts: tuple[str, ...]
    measure: str
    outcome_model: str | None
    by: str | None
    levels: tuple[Any, ...]
    overall: Any
    heterogeneity: Heterogeneity | None
    clusters: int | None
    lost: int
    degrees_of_freedom: Any
    imputations: int
    missing_information: Any


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result(Figures, Stored, Report):
    """What a result keeps for its methods and for `pool`."""

    _rows: int = 0
    _ranks: int = 1  # among which the rows were shared out
    _crossed_clusters: int | None = None  # with two-way clusters, the count of the way that has more
    _covariances: Any = None  # (levels, levels, figures, outcomes)
    _band_levels: Any = None  # for each outcome, the pointwise level of the band
    _range: tuple[Any, Any] = (-np.inf, np.inf)  # of each outcome's estimates, on their intervals' scale
    _has_rare_events: bool = False
    _influences: tuple[Influence, ...] = ()  # one for each imputation
    _fitted_rows: FittedRows | None = None
    _model_shares: tuple[tuple[str, float], ...] = ()

    _alike: ClassVar[tuple[str, ...]]  # the attributes in which results must agree to be pooled

    @property
    def influence(self) -> np.ndarray | None:
        """Each row's term in the error of the `estimate`: (rows, ...), with the estimate's shape after that.

        From `estimate`, the norm over the rows is the sampling part of `std_error`; with clusters, after
        summing within each. For a weighted result it can be larger or smaller than `std_error`: the terms are
        those of the estimate less its `bias`, and a resampled standard error does not come from them.
        The rows of a target that is a sample follow those of the data. For a ratio, the terms are those of
        its logarithm, and for a pooled result they are the imputations' average. It is None if there is no
        interval, if the imputed tables differ in length, or if an earlier release stored the result.
        """
        terms = [influence.on_figures() for influence in self._influences]
        if len({values.shape for values in terms}) != 1:
            return None
        return np.mean(terms, 0).reshape(len(terms[0]), *np.shape(self.estimate))

    @property
    def model_shares(self) -> dict[str, float]:
        """Each outcome model's share in the predictions behind an `estimate`, the largest first.

        It is empty for other results, and if `outcome_model` named a learner of your own.
        """
        return dict(self._model_shares)

    def _for_pooling(self) -> Any:
        """A copy without what belongs to one imputed table alone, for `pool` to fill in."""
        raise NotImplementedError

    def _pooled_parts(self, results: list[Any], pool: Callable[[list[Any]], Any]) -> dict[str, Any]:
        """The fields that are results themselves, each pooled."""
        return {}

    def _measure_title(self) -> str:
        return "" if self.measure == "difference" else f" {MEASURES[self.measure].title}"

    def _cluster_words(self) -> str:
        if self._crossed_clusters is None:
            return f"{self.clusters:,} clusters"
        return f"{self.clusters:,} × {self._crossed_clusters:,} two-way clusters"

    def _remarks(self) -> list[str]:
        remarks = []
        if self.imputations:
            remarks.append(
                f"The missing values cost up to {np.max(self.missing_information):.0%} of the information."
            )
        if self.lost:
            remarks.append(missing_outcomes(self.lost, self._rows))
        return remarks

    def _why_no_sensitivity(self) -> str:
        if self.imputations:
            return (
                "for a pooled effect. Each imputed table has weights of its own, and Rubin's rules combine "
                "estimates, not worst-case bounds. Ask each imputation's effect, and report their range."
            )
        return "for a result that an earlier release stored. Estimate it again."

    def _sensitivity_rows(self) -> FittedRows:
        if self._fitted_rows is None:
            raise ValueError(f"sensitivity() is not available {self._why_no_sensitivity()}")
        if self._fitted_rows.target is None:
            cause = (
                "was stored by an earlier release"
                if self._ranks == 1
                else "has its covariates on several ranks"
            )
            warn(
                f"This result {cause}, so its bounds rest on its own weights, and may be a fifth too "
                "narrow where overlap is modest. Estimate it again, in one process."
            )
        return self._fitted_rows

    def _sensitivity(
        self, confounding: Confounding, stratum: Any, contrast: int, outcome: int, title: str
    ) -> Sensitivity:
        """Of one effect in one of the `levels`, or overall."""
        check_shares(confounding.outcome_share, confounding.treatment_share)
        rows = self._sensitivity_rows()
        is_logged = self.measure != "difference"
        null = confounding.null
        if null is not None and not (is_number(null) and (0 if is_logged else -np.inf) < null < np.inf):
            raise ValueError(f"null must be a finite number, and positive for a ratio; got {null!r}.")
        choose("stratum", stratum, (None, *self.levels))
        population = -1 if stratum is None else self.levels.index(stratum)
        estimate, *interval = (self if stratum is not None else self.overall or self)._effects()

        def chosen(values: Any) -> float:
            shape = -1, len(rows.estimand.compared), rows.responses.shape[1]
            return float(np.reshape(values, shape)[population, contrast, outcome])

        return Sensitivity(
            estimate=chosen(estimate),
            null=float(is_logged if null is None else null),
            outcome_share=float(confounding.outcome_share),
            treatment_share=float(confounding.treatment_share),
            _interval=(chosen(interval[0]), chosen(interval[1])) if interval else None,
            _measure=self.measure,
            _title=title + ("" if stratum is None else f" where {self.by} = {stratum}"),
            _scale=BiasScale(rows, population, contrast, outcome),
            _benchmarks=_benchmark_sets(confounding.benchmarks, rows),
            _multiples=read_multiples(confounding.multiples),
        )

    def _effects(self) -> tuple[Any, ...]:
        """The estimand's effects, and the ends of their intervals if they have any."""
        raise NotImplementedError


def _benchmark_sets(benchmarks: Any, rows: FittedRows) -> tuple[tuple[str, ...], ...] | None:
    if benchmarks is None:
        return None
    covariates = {name: name for name in rows.every_source}
    known = dict(zip(rows.aliases, rows.sources, strict=False)) | covariates

    def covariate(name: Any) -> str:
        if str(name) not in known:
            choose("A benchmark", str(name), covariates)
        return known[str(name)]

    listed: Any = [benchmarks] if isinstance(benchmarks, str | int) else benchmarks
    return tuple((covariate(item),) if np.ndim(item) == 0 else tuple(map(covariate, item)) for item in listed)


def doubt_lines(doubts: tuple[str, ...]) -> list[str]:
    return ["Doubts:" if doubts else "Doubts: none found in the data.", *(f"- {doubt}" for doubt in doubts)]


def missing_outcomes(missing: int, rows: int) -> str:
    return (
        f"The outcome is missing in {missing:,} of {rows:,} rows ({missing / rows:.1%}). The others are "
        "weighted to stand for all, which assumes that it is missing at random, given the covariates and the "
        "group."
    )


def squeezed(values: Any, keep: int = 0) -> Any:
    """Drop the dimensions of length one, apart from the first `keep`. A single value becomes a number."""
    values = np.asarray(values)
    shape = (*values.shape[:keep], *(length for length in values.shape[keep:] if length > 1))
    return values.reshape(shape).copy() if shape else values.item()
