"""From a checked sample to an effect with its interval."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, as_seed, check_level
from torchcfd.checks.arrays import on_host
from torchcfd.inference.agreement import agree_on_seed
from torchcfd.inference.bias import allow_for_bias, normal_interval, warn_of_bias, warn_of_imbalance
from torchcfd.inference.corrected import Corrected, OutcomeProcesses, Verdict
from torchcfd.inference.draws import check_sizes, subsample_sizes
from torchcfd.inference.effect import Effect, Uncertainty
from torchcfd.inference.estimators import Estimator, Predictions
from torchcfd.inference.events import allow_for_rare_events
from torchcfd.inference.fields import effect_fields, plain
from torchcfd.inference.influence import influence_errors
from torchcfd.inference.inspection import check_reliability, warn_of_cells
from torchcfd.inference.resampling import LEAST_DRAWS, Resampler
from torchcfd.inference.sample import Sample
from torchcfd.outcomes.learners import Named, Training, check_outcome_model, cross_fit
from torchcfd.support.ranks import Ranks
from torchcfd.support.words import choose


class Names(NamedTuple):
    outcomes: tuple[str, ...]
    columns: list[str]  # of x, as a message shows them
    covariates: Named | None  # for a learner that wants them by name


@dataclass
class Request:
    """The interval that is asked for, checked. The fields are those of `estimate_effect`."""

    inference: str | None
    outcome_model: Any
    level: float
    seed: int | None
    folds: int = 5
    draws: int = 500
    sizes: int | Iterable[int] | None = None

    def __post_init__(self) -> None:
        choose("inference", self.inference, ("subsampling", "bootstrap", "influence", "paper", None))
        check_level(self.level)
        if self.sizes is not None and not self.subsamples:
            raise ValueError(
                f"sizes applies only to inference='subsampling'; got inference={self.inference!r}."
            )
        self.model_name = check_outcome_model(self.outcome_model)
        self.draws, self.folds = as_count("draws", self.draws, LEAST_DRAWS), as_count("folds", self.folds, 2)
        self.used_seed = as_seed(self.seed)

    @property
    def subsamples(self) -> bool:
        return self.inference in ("subsampling", "paper")

    @property
    def resamples(self) -> bool:
        return self.inference not in ("influence", None)

    @property
    def needs_spread(self) -> bool:
        return self.inference is not None or self.outcome_model is not None

    @property
    def measures_bias(self) -> bool:
        return self.inference not in (None, "paper")

    def grid(self, sample: Sample) -> list[int]:
        if not self.subsamples:
            return []
        return subsample_sizes(sample) if self.sizes is None else check_sizes(self.sizes, len(sample.x))


def analyse(
    sample: Sample,
    method: Any,
    weights: Tensor | None,
    names: Names,
    request: Request,
    ranks: Ranks,
    resampled: Any = None,
    predictions: Predictions | None = None,
) -> Effect:
    """The draws solve with `resampled`, by default the method. `predictions` stand for an outcome model."""
    inference, level, seed, outcomes = request.inference, request.level, request.used_seed, names.outcomes
    with ranks.together():
        if inference is not None:
            warn_of_cells(sample)
        grid = request.grid(sample)
    settings = request.seed, inference, level, request.draws, grid, request.folds, request.model_name
    seed = agree_on_seed(ranks, sample, method, (*settings, sample.fixed_target), seed)

    with ranks.together():
        weights = method.solve(**sample.problem()).weights.double() if weights is None else weights
        estimator, corrected = Estimator(sample, predictions), None
        if predictions is None:
            estimator, corrected = _estimator(sample, method, weights, request, seed, names.covariates)
        differences = estimator.differences(weights)
        tensor = estimator.effects(differences)
        estimate, weights, first_stage = tensor.detach(), weights.detach(), differences.detach()[:, -1]
        check_reliability(estimator, weights, first_stage, has_interval=inference is not None)
        verdict = None
        if corrected is not None and request.measures_bias:
            verdict = corrected.judge(estimate, first_stage)
            if inference == "influence":  # never below the sandwich of the weights themselves
                least = influence_errors(Estimator(sample, corrected.predictions()), weights)
                verdict = verdict._replace(net=torch.fmax(verdict.net, least))
            warn_of_bias(sample, outcomes, verdict, first_stage, allowed_for=inference != "bootstrap")
        elif inference is not None:
            warn_of_imbalance(sample, estimator.masses(weights), names.columns)

    found = None
    if inference is not None:
        drawn = method if resampled is None else resampled
        resampler = Resampler(estimator, drawn, request.draws, seed, ranks)
        found = _interval(request, resampler, grid, weights, estimate, verdict)
        figures = estimator.masses(weights), estimate, first_stage, level
        found = allow_for_rare_events(found, sample, outcomes, *figures, only_empty=inference == "paper")
    return Effect(
        **effect_fields(sample, method.estimand, outcomes, tensor, first_stage, found),
        inference=inference,
        level=float(level),
        outcome_model=request.model_name,
        seed=seed if request.resamples or request.model_name not in (None, "kernel ridge") else None,
        bias=None if verdict is None else plain(on_host(verdict.shift)),
    )


def _estimator(
    sample: Sample, method: Any, weights: Tensor, request: Request, seed: int, named: Named | None
) -> tuple[Estimator, Corrected | None]:
    """A comparison method makes no claim to balance, and a user's learner does the correcting itself."""
    model, plain_one = request.outcome_model, Estimator(sample, None)
    if model is not None and not isinstance(model, str):
        return Estimator(sample, _cross_fitted(model, sample, request.folds, seed, named)), None
    if model is None and not (hasattr(method, "kernel") and request.measures_bias):
        return plain_one, None
    corrected = OutcomeProcesses.learn(sample, method).correct(sample, plain_one.masses(weights), False)
    return plain_one if model is None else Estimator(sample, corrected.predictions()), corrected


def _cross_fitted(model: Any, sample: Sample, folds: int, seed: int, named: Named | None) -> Predictions:
    points, values, group = (on_host(each) for each in (sample.points.double(), sample.values, sample.group))
    weights = None if sample.sample_weight is None else on_host(sample.sample_weight)
    found = cross_fit(model, Training(points, values, group, sample.names, weights), folds, seed, named)
    rows, target = torch.as_tensor(found, device=sample.x.device).tensor_split([len(group)])
    return Predictions(rows, rows if sample.target is None else target)


def _interval(
    request: Request,
    resampler: Resampler,
    grid: list[int],
    weights: Tensor,
    estimate: Tensor,
    verdict: Verdict | None,
) -> Uncertainty:
    level, centre = request.level, on_host(estimate)
    if request.subsamples:
        reflect = request.inference == "subsampling"
        found = resampler.subsampling(centre, grid, level, reflect=reflect, check_drift=verdict is None)
        return found if verdict is None else allow_for_bias(found, centre, verdict, level)
    if request.inference == "bootstrap":
        return resampler.bootstrap(level)
    if verdict is None:
        return normal_interval(estimate, influence_errors(resampler.estimator, weights), level)
    return normal_interval(estimate, verdict.net, level, verdict.shift)
