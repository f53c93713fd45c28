"""From tensors to an `Effect`."""

from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.effect import Effect, SizePath, Uncertainty
from torchcfd.inference.estimators import Estimator
from torchcfd.inference.evidence import Evidence
from torchcfd.inference.heterogeneity import compare_levels
from torchcfd.inference.influence import Verdict
from torchcfd.inference.sample import Sample

Result = TypeVar("Result", bound=Effect)


class Reckoning(NamedTuple):
    """All that was found about the figures."""

    estimator: Estimator
    means: Tensor  # (S, G, K), with any gradient
    found: Uncertainty | None
    verdict: Verdict | None
    has_bias: bool  # whether the verdict's shift was measured
    is_student: bool  # whether the interval has the verdict's degrees of freedom


def gather_evidence(
    sample: Sample, coefficients: Tensor, residuals: Tensor | None, means: Tensor, sources: list[str] | None
) -> Evidence | None:
    if sample.instrumented:
        return None
    width = sample.x.shape[1]
    seen = slice(None) if sample.observed is None else sample.observed
    names = [*map(str, sources or (f"x{j}" for j in range(width)))]
    names += ["the strata"] * (sample.regressors.shape[1] - width)
    by_row = sample.regressors, sample.group, sample.values, sample.populations, coefficients, residuals
    rows = (
        None if each is None else each.detach()[: len(sample.x)][seen]
        for each in (*by_row, sample.sample_weight, sample.cluster)
    )
    return Evidence(*rows, sample.contrast, means, tuple(names))  # type: ignore[arg-type, call-arg]


def is_risk(sample: Sample) -> Tensor:
    """Which columns are events, so that their means lie in [0, 1]. A LATE's ratio is left as it is."""
    return ((sample.values == 0) | (sample.values == 1)).all(0) & (not sample.instrumented)


def plain(figures: np.ndarray, by_level: bool = False) -> Any:
    """Drop the dimensions of length one, except for a first that runs over levels."""
    if by_level:
        return figures.reshape(len(figures), *figures[0].squeeze().shape).copy()
    return figures.item() if figures.size == 1 else figures.squeeze().copy()


def _estimand(sample: Sample, estimand: str) -> str:
    if sample.target is not None:
        quantity = "LATE" if sample.instrumented else "Mean" if sample.groups == 1 else "ATE"
        return f"{quantity} in the target"
    if sample.instrumented:
        return "LATE" if estimand == "ate" else f"LATE ({estimand.upper()} weights)"
    return "Mean" if sample.groups == 1 else estimand.upper()


def _figures(reckoning: Reckoning, part: int | slice) -> dict[str, Any]:
    """The fields that differ between the whole, and the levels if `part` is a slice."""
    estimator, means, found, verdict, has_bias, is_student = reckoning
    sample, by_level, count = estimator.sample, isinstance(part, slice), len(estimator.sample.contrast)
    figures = estimator.figures(means)
    logged = sample.measure != "difference"

    def effects(values: np.ndarray, back: bool = False) -> Any:
        with np.errstate(over="ignore"):
            return plain(np.exp(values[part, :count]) if back and logged else values[part, :count], by_level)

    def by_group(values: np.ndarray) -> list[Any]:
        return [plain(values[part, count + g], by_level) for g in range(sample.groups)]

    estimate = effects(on_host(figures), True)
    tensor = figures[part, :count]
    fields = {
        "estimate": estimate,
        "tensor": (tensor.exp() if logged else tensor).reshape(np.shape(estimate)),
        "means": dict(zip(sample.labels, by_group(on_host(figures)), strict=True)),
        "first_stage": plain(on_host(estimator.figures.first_stage(means))[part], by_level)
        if sample.instrumented
        else None,
    }
    if found is None or verdict is None:
        return fields | {"interval": None, "std_error": None}
    risks = on_host(is_risk(sample))[: sample.outcomes]
    ends = (by_group(np.where(risks, each.clip(0, 1), each)) for each in (found.lower, found.upper))
    if found.path is not None and not by_level:
        paths = (each[:, -1, :count] for each in (found.path.lower, found.path.upper))
        fields["path"] = SizePath(found.path.sizes, *(np.exp(each) if logged else each for each in paths))
    return fields | {
        "interval": (effects(found.lower, True), effects(found.upper, True)),
        "std_error": effects(found.std_error),
        "mean_intervals": dict(zip(sample.labels, zip(*ends, strict=True), strict=True)),
        "_mean_errors": by_group(found.std_error),
        "subsample_size": None if found.size is None else effects(found.size),
        "bias": effects(on_host(verdict.shift)) if has_bias else None,
        "degrees_of_freedom": effects(on_host(verdict.freedom))
        if is_student or sample.cluster is not None
        else None,
        "draws": found.draws,
        "failed_draws": found.failed_draws,
        "unconverged_draws": found.unconverged_draws,
    }


def _between_levels(reckoning: Reckoning) -> dict[str, Any]:
    """Every kind of interval takes the levels' correlations from the sandwich, and keeps its own errors."""
    estimator, means, found, verdict, _, is_student = reckoning
    if found is None or verdict is None:
        return {}
    count = len(estimator.sample.contrast)
    scales = found.std_error[:-1, :count] / on_host(verdict.error)[:-1, :count].clip(1e-300)
    covariances = on_host(verdict.covariances)[:-1, :-1, :count] * scales * scales[:, None]
    freedom = verdict.freedom[:-1, :count].amin(0)
    freedom = (
        freedom if is_student or estimator.sample.cluster is not None else torch.full_like(freedom, torch.inf)
    )
    estimates = on_host(estimator.figures(means))[:-1, :count]
    return {
        "heterogeneity": compare_levels(estimates, covariances, on_host(freedom)),
        "_covariances": covariances,
    }


def make_effect(
    kind: type[Result],
    reckoning: Reckoning,
    evidence: Evidence | None,
    estimand: str,
    outcomes: tuple[str, ...],
    own: dict[str, Any] | None = None,
    **shared: Any,
) -> Result:
    """`own` holds the fields that only this `kind` has."""
    sample = reckoning.estimator.sample
    shared |= {
        "estimand": _estimand(sample, estimand),
        "outcomes": outcomes,
        "contrasts": sample.contrast_names,
    }
    shared |= {"measure": sample.measure, "_evidence": evidence, "_rows": len(sample.x)}
    shared["clusters"] = None if sample.cluster is None else int(sample.cluster.max()) + 1
    shared["lost"] = 0 if sample.observed is None else int((~sample.observed).sum())
    whole = _figures(reckoning, -1)
    if sample.levels is None:
        return kind(**whole, **shared, **(own or {}))
    levels: dict[str, Any] = {
        "by": sample.levels.name,
        "levels": sample.levels.labels,
        "overall": Effect(**whole, **shared),
    }
    return kind(
        **_figures(reckoning, slice(-1)), **_between_levels(reckoning), **levels, **shared, **(own or {})
    )
