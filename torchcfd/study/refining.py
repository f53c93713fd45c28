"""The steps of `estimate` once the table is read: outcome models, then the weights that they refine."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from torchcfd.inference.pipeline import Analysis, Plan, analyse
from torchcfd.inference.request import Request
from torchcfd.kernels import Rescaled
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.choice import choose_corrector, is_default
from torchcfd.outcomes.model import FittedCorrector, OutcomeFit, OutcomeModel, Training
from torchcfd.samples.masses import sampling_weights, treatment_masses
from torchcfd.samples.sample import Sample
from torchcfd.study.fit import BalanceFit
from torchcfd.study.samples import sample_to_weight
from torchcfd.study.shards import Shards
from torchcfd.study.weighting import Weighting
from torchcfd.tables.study import Study
from torchcfd.tables.wide import wide_places

LINEAR_TIME: dict[str, Any] = {"solver": "low_rank", "rank": 256}  # for the weights of a large table
_MOST_EXACT_POINTS = 12_000
_MOST_EXACT_WORK = 4e9  # pairs of points, times the cost of a pair in columns
_PAIR_COST = 16  # beside its columns


def is_large(sample: Sample) -> bool:
    """Whether passes over all pairs of points would take longer than all the rest."""
    points, width = sample.points.shape
    is_costly = points > _MOST_EXACT_POINTS or points**2 * (width + _PAIR_COST) > _MOST_EXACT_WORK
    return is_costly and bool(sample.covariates.sources)


def untuned_weighting(
    study: Study, options: dict[str, Any], scale: str | None, device: torch.device, condenses: bool
) -> tuple[dict[str, Any], Weighting]:
    """Return the layer's settings, of which the user gave the `options`, and the study as tensors."""
    settings: dict[str, Any] = {"estimand": study.estimand, "focal": study.target_group} | options
    layer = CFDWeights(**settings)
    return settings, Weighting.of(
        study, layer, layer, scale, False, device, wide_places(study) if condenses else ()
    )


def regression_sample(
    study: Study,
    response: np.ndarray,
    name: str,
    clusters: Sequence[np.ndarray],
    device: torch.device,
    condenses: bool,
) -> Sample:
    """For a regression alone, on the rows where the response (n,) is not NaN. It predicts at all points."""
    study = study.with_structure(None, ~np.isnan(response))
    _, weighting = untuned_weighting(study, {}, "standardize", device, condenses)
    sample = sample_to_weight(study, weighting.arranged(study)).clustered(clusters)
    return replace(sample, outcomes=weighting.tensor(np.nan_to_num(response)[:, None]), outcome_names=(name,))


def fit_unweighted(model: OutcomeModel, sample: Sample, seed: int) -> tuple[FittedCorrector, OutcomeFit]:
    """A model of the sample's outcomes, and its predictions, which do not depend on any weights."""
    fitted = model.fit(Training(sample, sample.outcomes, seed, Request.folds))
    assert isinstance(fitted, FittedCorrector)
    return fitted, fitted.given(treatment_masses(sample, sampling_weights(sample)))


def for_size(
    sample: Sample, settings: dict[str, Any], request: Request, outcome_model: Any
) -> tuple[dict[str, Any], Request]:
    """Take the linear-time path for a large table, unless the user chose the solver or the model."""
    if settings["solver"] == "auto" and is_default(outcome_model) and is_large(sample):
        return settings | LINEAR_TIME, replace(request, model=choose_corrector(outcome_model, exact=False))
    return settings, request


def refined_fit(
    study: Study,
    weighting: Weighting,
    model: FittedCorrector,
    settings: dict[str, Any],
    seed: int,
    doubts: Iterable[str],
) -> BalanceFit:
    """Solve for the weights, in the kernel that the model has learned. `settings` are the layer's."""
    sample = model.training.sample
    refinement = model.refinement()
    points = refinement.beside(sample.points)
    layer = CFDWeights(Rescaled("energy", refinement.scales), ridge=refinement.ridge, **settings)
    weighting = replace(weighting.over(points, sample.covariates.sources), method=layer, layer=layer)
    return BalanceFit._solved(study, weighting.arranged(study), None, seed, doubts, sample.cluster_codes)


class Findings(NamedTuple):
    analysis: Analysis
    shares: dict[str, float]  # of the outcome models
    importance: dict[str, float]  # of the covariates. A curve has none.


def corrected(
    plan: Plan,
    model: FittedCorrector,
    fit: BalanceFit,
    shards: Shards | None,
    doubts: list[str],
    describes: bool = True,
) -> Findings:
    """With `shards`, the plan is for all ranks' rows, and the model and the weights are for this rank's.

    Only a caller that `describes` the covariates needs their importance.
    """
    own = model.training.sample
    weights = fit._weighting.tensor(fit._weights)
    with plan.ranks.together():
        importance = model.importance() if describes and own.dose is None else {}
        outcome_fit = model.given(treatment_masses(own, weights, of_residuals=True))
    if shards is None:
        return Findings(
            analyse(replace(plan, sample=own, model=outcome_fit), weights), model.shares(), importance
        )
    shards.share_doubts(doubts)
    analysis = analyse(replace(plan, model=shards.fit(outcome_fit)), shards.weights(weights))
    return Findings(analysis, shards.averaged(model.shares()), shards.averaged(importance))
