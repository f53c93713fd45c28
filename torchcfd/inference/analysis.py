"""From a checked sample to an effect with its interval."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, as_seed, check_level
from torchcfd.checks.arrays import on_host
from torchcfd.inference.agreement import agree_on_seed
from torchcfd.inference.bias import allow_for_bias, shifted_interval, warn_of_bias, warn_of_imbalance
from torchcfd.inference.corrected import Corrected, OutcomeProcesses
from torchcfd.inference.draws import check_sizes, subsample_sizes, units
from torchcfd.inference.effect import Effect, Uncertainty
from torchcfd.inference.estimators import Estimator, Predictions
from torchcfd.inference.events import allow_for_rare_events
from torchcfd.inference.fields import Reckoning, gather_evidence, make_effect
from torchcfd.inference.influence import Verdict, sandwich
from torchcfd.inference.inspection import check_means, check_reliability, warn_of_cells
from torchcfd.inference.resampling import LEAST_DRAWS, Resampler
from torchcfd.inference.sample import Sample
from torchcfd.outcomes.learners import Named, Training, check_outcome_model, cross_fit
from torchcfd.support.ranks import Ranks
from torchcfd.support.words import choose


class Names(NamedTuple):
    outcomes: tuple[str, ...]
    columns: list[str]  # of x, as a message shows them
    covariates: Named | None  # for a learner that wants them by name
    sources: list[str] | None = None  # the covariate behind each column of x, if it has a name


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
        self.draws = as_count("draws", self.draws, LEAST_DRAWS)
        self.folds = as_count("folds", self.folds, 2)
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
        return subsample_sizes(sample) if self.sizes is None else check_sizes(self.sizes, *units(sample))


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
    inference = request.inference
    level = request.level
    seed = request.used_seed
    outcomes = names.outcomes
    with ranks.together():
        if inference is not None:
            warn_of_cells(sample)
        grid = request.grid(sample)
    settings = request.seed, inference, level, request.draws, grid, request.folds, request.model_name
    seed = agree_on_seed(ranks, sample, method, (*settings, sample.fixed_target, sample.measure), seed)

    with ranks.together():
        weights = sample.solve(method).weights.double() if weights is None else weights
        estimator = Estimator(sample, predictions)
        corrected = None
        if predictions is None:
            estimator, corrected = _estimator(sample, method, weights, request, seed, names.covariates)
        tracked = estimator.means(weights)
        means = tracked.detach()
        weights = weights.detach()
        check_means(sample, outcomes, means)
        check_reliability(estimator, weights, means, has_interval=inference is not None)
        is_judged = corrected is not None and request.measures_bias
        verdict = (
            None
            if inference is None
            else _verdict(estimator, corrected if is_judged else None, weights, means, names, request)
        )

    found = None
    masses = estimator.all_masses(weights)
    if verdict is not None:
        resampler = Resampler(
            estimator, method if resampled is None else resampled, request.draws, seed, ranks, means
        )
        found = _interval(request, resampler, grid, verdict, is_judged)
        found = allow_for_rare_events(
            found, estimator, outcomes, masses, means, level, only_empty=inference == "paper"
        )
    residuals = (
        estimator.values
        if estimator.predictions is not None
        else None
        if corrected is None
        else corrected.residuals
    )
    return make_effect(
        Effect,
        Reckoning(
            estimator,
            tracked,
            found,
            verdict,
            is_judged,
            is_student=sample.cluster is not None and inference == "influence",
        ),
        gather_evidence(sample, masses.flatten(0, 1).T[..., None], residuals, means, names.sources),
        method.estimand,
        outcomes,
        inference=inference,
        level=float(level),
        outcome_model=request.model_name,
        seed=seed if request.resamples or request.model_name not in (None, "kernel ridge") else None,
    )


def _verdict(
    estimator: Estimator,
    corrected: Corrected | None,
    weights: Tensor,
    means: Tensor,
    names: Names,
    request: Request,
) -> Verdict:
    sample = estimator.sample
    slopes = estimator.figures.slopes(means)
    if corrected is None:
        warn_of_imbalance(sample, estimator.masses(weights), names.columns)
        return sandwich(estimator, weights, slopes)
    verdict = corrected.judge(means, slopes)
    if request.inference == "influence":  # never below the sandwich of the weights themselves
        least = sandwich(Estimator(sample, corrected.predictions()), weights, slopes).error
        verdict = verdict._replace(net=torch.fmax(verdict.net, least))
    warn_of_bias(sample, names.outcomes, verdict, slopes, allowed_for=request.inference != "bootstrap")
    return verdict


def _estimator(
    sample: Sample, method: Any, weights: Tensor, request: Request, seed: int, named: Named | None
) -> tuple[Estimator, Corrected | None]:
    """A comparison method makes no claim to balance, and a user's learner does the correcting itself."""
    model = request.outcome_model
    plain_one = Estimator(sample, None)
    if model is not None and not isinstance(model, str):
        return Estimator(sample, _cross_fitted(model, sample, request.folds, seed, named)), None
    if model is None and not (hasattr(method, "kernel") and request.measures_bias):
        return plain_one, None
    corrected = OutcomeProcesses.learn(sample, method).correct(sample, plain_one.all_masses(weights), False)
    return plain_one if model is None else Estimator(sample, corrected.predictions()), corrected


def _cross_fitted(model: Any, sample: Sample, folds: int, seed: int, named: Named | None) -> Predictions:
    points, values, group = (on_host(each) for each in (sample.regressors, sample.values, sample.group))
    by_row = (
        None if each is None else on_host(each)
        for each in (sample.sample_weight, sample.cluster, sample.observed)
    )
    found = cross_fit(model, Training(points, values, group, sample.names, *by_row), folds, seed, named)
    rows, target = torch.as_tensor(found, device=sample.x.device).tensor_split([len(group)])
    return Predictions(rows, rows if sample.target is None else target)


def _interval(
    request: Request, resampler: Resampler, grid: list[int], verdict: Verdict, is_judged: bool
) -> Uncertainty:
    level = request.level
    estimate = resampler.estimator.figures(resampler.means)
    freedom = None if resampler.estimator.sample.cluster is None else verdict.freedom
    if request.subsamples:
        if request.sizes is None and getattr(resampler.method, "moments", None):
            grid = resampler.sizes_that_meet_moments(grid)
        reflect = request.inference == "subsampling"
        centre = on_host(estimate)
        found = resampler.subsampling(centre, grid, level, reflect=reflect, check_drift=not is_judged)
        return allow_for_bias(found, centre, verdict, level, freedom) if is_judged else found
    if request.inference == "bootstrap":
        return resampler.bootstrap(level)
    return shifted_interval(estimate, verdict, level, freedom)
