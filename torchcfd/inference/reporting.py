"""From an `Analysis` to the fields of a result."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch

from torchcfd.checks.arrays import on_host
from torchcfd.inference.intervals import Interval
from torchcfd.inference.pipeline import Analysis, Uncertainty
from torchcfd.inference.scores import as_coefficients
from torchcfd.outcomes.correcting import observed_rows, outcomes_first
from torchcfd.results.confounding import FittedRows, TargetPoints
from torchcfd.results.effect import Effect, SizePath
from torchcfd.results.heterogeneity import compare_levels
from torchcfd.results.result import Influence, squeezed
from torchcfd.results.significance import p_value
from torchcfd.samples.sample import Sample

Kind = TypeVar("Kind", bound=Effect)
WHOLE = slice(-1, None)
LEVELS = slice(-1)


@dataclass(frozen=True, eq=False)
class Part:
    """The figures of the `WHOLE`, or of the `LEVELS`, in the shapes and on the scale that users get them."""

    analysis: Analysis
    populations: slice

    def shaped(self, values: np.ndarray, figures: slice | None = None) -> Any:
        """From (S, F, O). By default the main figures."""
        estimand = self.analysis.plan.estimand
        values = values[self.populations, estimand.main_figures if figures is None else figures]
        if self.populations == WHOLE:
            return squeezed(values[0], estimand.is_curve)
        return squeezed(values, 1 + estimand.is_curve)

    def ranges(self) -> tuple[np.ndarray, np.ndarray]:
        """Where the figures (F, O) must lie, which for most outcomes is anywhere."""
        plan = self.analysis.plan
        limits = np.empty((2, *self.analysis.figures.shape[1:]))
        limits[:, plan.estimand.effect_figures] = np.reshape(plan.estimand.effect_range(), (2, 1, 1))
        limits[:, plan.estimand.mean_figures] = np.reshape([0, 1], (2, 1, 1))
        low, high = np.where(on_host(plan.sample.is_risk), limits, np.reshape([-np.inf, np.inf], (2, 1, 1)))
        return low, high

    def estimates(self) -> np.ndarray:
        """(S, F, O), on the scale of the intervals. A spline may leave the range of a risk."""
        figures = on_host(self.analysis.figures)
        return figures.clip(*self.ranges()) if self.analysis.plan.estimand.is_curve else figures

    def reported(self, values: np.ndarray, figures: slice | None = None) -> Any:
        """As `shaped`, with a ratio taken back from its logarithm."""
        estimand = self.analysis.plan.estimand
        values = values.copy()
        if estimand.is_logged:
            with np.errstate(over="ignore"):
                values[:, estimand.effect_figures] = np.exp(values[:, estimand.effect_figures])
        return self.shaped(values, figures)

    def ends(self, interval: Interval, figures: slice | None = None) -> tuple[Any, Any]:
        """An interval stays within the figure's range, unless the estimate itself has left that."""
        low, high = self.ranges()
        estimates = self.estimates()
        limits = np.minimum(low, estimates), np.maximum(high, estimates)
        lower = self.reported(interval.lower.clip(*limits), figures)
        upper = self.reported(interval.upper.clip(*limits), figures)
        return lower, upper

    def fields(self) -> dict[str, Any]:
        """Those of a `Result` that differ between the whole and its levels."""
        estimate = self.reported(self.estimates())
        uncertainty = self.analysis.uncertainty
        if uncertainty is None:
            return {"estimate": estimate, "interval": None, "std_error": None, "bias": None}
        plan = self.analysis.plan
        figures = plan.estimand.main_figures
        accuracy = uncertainty.accuracy
        lower, upper, std_error = uncertainty.interval
        freedom = accuracy.degrees_of_freedom
        scores = accuracy.scores
        slopes = scores.slopes.take(self.populations, figures)
        return {
            "estimate": estimate,
            "interval": self.ends(uncertainty.interval),
            "band": self.ends(uncertainty.band),
            "std_error": self.shaped(std_error),
            "p_value": self.shaped(
                p_value(on_host(self.analysis.figures), lower, upper, plan.request.level, freedom)
            ),
            "bias": None if accuracy.bias is None else self.shaped(accuracy.bias),
            "degrees_of_freedom": self.shaped(freedom) if accuracy.is_student else None,
            "_band_levels": squeezed(uncertainty.band_levels[self.populations][0]),
            "_range": tuple(squeezed(limit[figures][0]) for limit in self.ranges()),
            "_has_rare_events": uncertainty.has_rare_events,
            "_influences": (
                Influence(scores.influence[:, self.populations], slopes, kept_points(plan.sample)),
            ),
        }


def kept_points(sample: Sample) -> np.ndarray | None:
    """Marks the points that have an influence, among the rows and any sampled target's as they were given."""
    parts = [(sample.kept, sample.x)]
    if sample.target is not None and not sample.target_is_fixed:
        parts.append((sample.target.kept, sample.target.x))
    kept = np.concatenate([np.ones(len(x), bool) if marks is None else marks for marks, x in parts])
    return None if kept.all() else kept


def cluster_fields(ways: Iterable[Any]) -> dict[str, Any]:
    """From the codes of each way to cluster."""
    counts = [int(way.max()) + 1 for way in ways]
    return {
        "clusters": min(counts, default=None),
        "_crossed_clusters": max(counts) if len(counts) > 1 else None,
    }


def shared_fields(analysis: Analysis, doubts: Iterable[str]) -> dict[str, Any]:
    """Those of a `Result` that the whole and its levels have alike."""
    plan = analysis.plan
    sample = plan.sample
    return {
        "outcomes": sample.outcome_names,
        "level": plan.request.level,
        "measure": plan.estimand.measure,
        "outcome_model": plan.request.model_name,
        **cluster_fields(sample.cluster_ways),
        "lost": 0 if sample.observed is None else int((~sample.observed).sum()),
        "doubts": tuple(doubts),
        "_rows": len(sample.x),
        "_fitted_rows": _fitted_rows(analysis),
    }


def model_fields(shares: dict[str, float]) -> dict[str, Any]:
    """Those that name the outcome models, if the choice among them was ours."""
    return {"outcome_model": " + ".join(shares), "_model_shares": tuple(shares.items())} if shares else {}


def level_fields(analysis: Analysis) -> dict[str, Any]:
    """Every kind of interval takes the levels' correlations from the scores, and keeps its own errors."""
    plan = analysis.plan
    assert plan.sample.levels is not None
    fields = {"by": plan.sample.levels.name, "levels": plan.sample.levels.labels}
    if analysis.uncertainty is None:
        return fields
    accuracy = analysis.uncertainty.accuracy
    place = LEVELS, plan.estimand.main_figures
    scales = analysis.uncertainty.interval.std_error[place] / accuracy.variance.std_error[place].clip(1e-300)
    covariances = accuracy.variance.covariances[(LEVELS, *place)] * scales * scales[:, None]
    estimates = on_host(analysis.figures)
    shape = np.shape(Part(analysis, WHOLE).shaped(estimates))
    heterogeneity = compare_levels(
        estimates[place], covariances, accuracy.degrees_of_freedom[place].min(0), shape
    )
    return fields | {"heterogeneity": heterogeneity, "_covariances": covariances}


def _fitted_rows(analysis: Analysis) -> FittedRows | None:
    """A bound on confounding is known only for an effect of the treatment itself, on one response."""
    plan = analysis.plan
    sample = plan.sample
    responses = plan.responses.detach()
    if responses.shape[1] != len(sample.outcome_names):
        return None
    fit = analysis.fit
    coefficients = as_coefficients(analysis.masses)
    if fit is not None and fit.correction is not None and plan.request.corrects:
        coefficients = fit.correction.coefficients
    rows = sample.with_outcome
    sources = tuple(sample.covariates.sources)
    observed = observed_rows(sample)
    if sources:  # columns that were derived from the covariates would stand in for any that is left out
        kept = observed.points[:, : len(sources)], observed.points[:, sample.x.shape[1] :]
        observed = observed._replace(points=torch.cat(kept, 1))
    if sample.indicators is not None:
        sources += ("the strata",) * (observed.points.shape[1] - len(sources))
    count = len(observed.group)
    order = outcomes_first(sample)
    wide = sample.covariates.wide
    wide = wide and wide.take(order if isinstance(order, slice) else on_host(order))
    loose = wide and wide.loose()
    target = TargetPoints(
        observed.points[count:], sample.population_masses[order], wide, sample.balancer.kernel is None
    )
    has_covariates_here = plan.ranks.size == 1 or not plan.request.corrects
    return FittedRows(
        observed=observed.take(slice(count)),
        responses=responses[rows],
        in_population=sample.in_population[: len(sample.x)][rows],
        coefficients=coefficients[rows],
        residuals=None if fit is None else fit.predictions.residuals(sample, responses)[rows],
        estimand=plan.estimand,
        means=analysis.means,
        sources=sources,
        aliases=sample.covariates.aliases,
        loose=loose and loose.take(slice(count)),
        target=target if has_covariates_here else None,
    )


def _effect_fields(part: Part) -> dict[str, Any]:
    analysis = part.analysis
    estimand = analysis.plan.estimand
    fields = part.fields()
    tensor = analysis.figures[part.populations, estimand.effect_figures]
    first = estimand.mean_figures.start
    means = {label: slice(first + j, first + j + 1) for j, label in enumerate(estimand.mean_labels)}
    fields["tensor"] = (torch.exp(tensor) if estimand.is_logged else tensor).reshape(
        np.shape(fields["estimate"])
    )
    fields["means"] = {label: part.shaped(part.estimates(), place) for label, place in means.items()}
    if estimand.has_uptake:
        fields["first_stage"] = part.shaped(on_host(estimand.first_stage(analysis.means))[..., None])
    if (uncertainty := analysis.uncertainty) is not None:
        interval = uncertainty.interval
        fields["mean_intervals"] = {label: part.ends(interval, place) for label, place in means.items()}
        fields["_mean_errors"] = [part.shaped(interval.std_error, place) for place in means.values()]
        fields["_mean_range"] = tuple(squeezed(limit[-1]) for limit in part.ranges())
        fields |= _resampling_fields(part, uncertainty)
    return fields


def _resampling_fields(part: Part, uncertainty: Uncertainty) -> dict[str, Any]:
    if (resampled := uncertainty.resampled) is None:
        return {}
    estimand = part.analysis.plan.estimand
    fields: dict[str, Any] = {
        "draws": resampled.draws,
        "failed_draws": resampled.failed_draws,
        "unconverged_draws": resampled.unconverged_draws,
        "subsample_size": None if resampled.size is None else part.shaped(resampled.size),
    }
    if resampled.path is not None and part.populations == WHOLE:
        ends = (end[:, -1, estimand.effect_figures] for end in (resampled.path.lower, resampled.path.upper))
        fields["path"] = SizePath(
            resampled.path.sizes, *(np.exp(end) if estimand.is_logged else end for end in ends)
        )
    return fields


def make_effect(
    kind: type[Kind],
    analysis: Analysis,
    doubts: Iterable[str],
    shares: dict[str, float] | None = None,
    **further: Any,
) -> Kind:
    """`further` are the fields that only this `kind` of effect has, or that differ in it."""
    plan = analysis.plan
    shared: dict[str, Any] = shared_fields(analysis, doubts) | {
        "estimand": plan.estimand.name,
        "contrasts": plan.estimand.contrast_names,
        "inference": plan.request.inference,
        "seed": plan.seed if plan.request.is_random else None,
    }
    shared |= model_fields(shares or {})
    whole = _effect_fields(Part(analysis, WHOLE))
    if plan.sample.levels is None:
        return kind(**whole | shared | further)
    overall = Effect(**whole, **shared, _comments=further.get("_comments", ()))
    levels = _effect_fields(Part(analysis, LEVELS)) | level_fields(analysis)
    return kind(**levels | shared | further, overall=overall)
