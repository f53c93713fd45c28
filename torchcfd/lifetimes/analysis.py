"""From a sample with censored times to its curves: pseudo-outcomes, the pipeline, and the figures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.inference.pipeline import Analysis, Plan, analyse
from torchcfd.inference.reporting import make_effect
from torchcfd.lifetimes.curves import Counts, as_incidences, measure
from torchcfd.lifetimes.follow_up import CENSORED, FollowUp
from torchcfd.lifetimes.grid import Grid, Incidence
from torchcfd.lifetimes.intervals import Figures
from torchcfd.lifetimes.kaplan_meier import jackknife
from torchcfd.lifetimes.pseudo_outcomes import impute
from torchcfd.lifetimes.related import related_plan
from torchcfd.lifetimes.result import SurvivalCurves
from torchcfd.lifetimes.summary import Summary
from torchcfd.lifetimes.timeline import FEW_EVENTS, Timeline
from torchcfd.results.effect import Effect
from torchcfd.samples.masses import sampling_weights
from torchcfd.samples.sample import Sample
from torchcfd.study.fit import BalanceFit
from torchcfd.support.warnings import warn
from torchcfd.support.words import count

_ROUNDING = 1e-12  # a ratio of survival that is left by rounding alone would mean nothing
Response = Callable[[Incidence], np.ndarray]  # gives (..., K) from the incidence of rows or of points


@dataclass(frozen=True, eq=False)
class Responses:
    """All that is averaged, as a function of the causes' incidence."""

    follow_up: FollowUp
    timeline: Timeline
    pseudo_outcomes: Incidence
    predictions: Incidence | None  # None if there are no covariates

    @classmethod
    def of(
        cls, sample: Sample, follow_up: FollowUp, timeline: Timeline, is_adjusted: bool, seed: int
    ) -> "Responses":
        grid = Grid.of(follow_up, timeline, is_exact=not is_adjusted)
        causes = len(follow_up.causes)
        if is_adjusted:
            return cls(follow_up, timeline, *impute(sample, grid, timeline, causes, seed))
        weights = on_host(sampling_weights(sample))
        return cls(
            follow_up, timeline, jackknife(grid, timeline, causes, on_host(sample.cells), weights), None
        )

    def restricted_time(self, incidence: Incidence) -> np.ndarray:
        return self.timeline.horizon - incidence.time_lost.sum(-1, keepdims=True)

    def _seen_time_lost(self, is_counted: np.ndarray) -> np.ndarray:
        return (is_counted * (self.timeline.horizon - self.follow_up.time).clip(min=0))[:, None]

    def main_sample(self, sample: Sample) -> Sample:
        """The sample whose outcome is the restricted mean's pseudo-outcome."""
        seen = self.timeline.horizon - self._seen_time_lost(self.follow_up.cause != CENSORED)
        return replace(
            sample,
            outcomes=sample.outcomes.new_tensor(self.restricted_time(self.pseudo_outcomes)),
            outcome_names=(self.follow_up.time_name,),
            seen_outcomes=sample.outcomes.new_tensor(seen),
        )

    def plan(self, main: Analysis, response: Response, name: str) -> Plan:
        as_tensor = main.plan.responses.new_tensor
        values = as_tensor(response(self.pseudo_outcomes))
        priors = None
        if self.predictions is not None:
            priors = as_tensor(
                np.concatenate([self.restricted_time(self.predictions), response(self.predictions)], -1)
            )
        return related_plan(main, (name,) * values.shape[1], values, priors)

    def time_lost(self, main: Analysis, cause: int, weights: Tensor) -> Analysis:
        name = f"{self.follow_up.time_name} lost to {self.follow_up.causes[cause]}"
        plan = self.plan(main, lambda incidence: incidence.time_lost[..., [cause]], name)
        seen = plan.responses.new_tensor(self._seen_time_lost(self.follow_up.cause == cause))
        return analyse(replace(plan, sample=replace(plan.sample, seen_outcomes=seen)), weights)


class _Curve(NamedTuple):
    cause: int | None  # None for survival free of any event
    figures: Figures
    restricted_mean: Analysis


def make_curves(
    responses: Responses, main: Analysis, fit: BalanceFit, shares: dict[str, float], doubts: list[str]
) -> SurvivalCurves:
    """The `doubts` grow as long as the curves are computed, and every part of the result gets them all."""
    follow_up = responses.follow_up
    timeline = responses.timeline
    sample = main.plan.sample

    def result(curve: _Curve, incidence: dict) -> SurvivalCurves:
        effect = make_effect(Effect, curve.restricted_mean, doubts, shares)
        summary = Summary.of(fit._study, sample, follow_up, timeline, curve.cause)

        def part(
            populations: slice, effect: Effect, incidence: dict, overall: SurvivalCurves | None
        ) -> SurvivalCurves:
            return SurvivalCurves(
                times=timeline.times.copy(),
                horizon=timeline.horizon,
                restricted_mean=effect,
                incidence=incidence,
                cause=None if curve.cause is None else follow_up.causes[curve.cause],
                overall=overall,
                fit=fit,
                _figures=curve.figures.take(populations),
                _summary=summary.take(populations),
            )

        if effect.overall is None:
            return part(slice(None), effect, incidence, None)
        of_whole = {cause: each.overall for cause, each in incidence.items()}
        return part(slice(-1), effect, incidence, part(slice(-1, None), effect.overall, of_whole, None))

    of_any, *of_causes = _curves(responses, main, fit._weighting.tensor(fit._weights))
    return result(
        of_any, {label: result(curve, {}) for label, curve in zip(follow_up.causes, of_causes, strict=False)}
    )


def _curves(responses: Responses, main: Analysis, weights: Tensor) -> list[_Curve]:
    """Survival, and then each cause's incidence if there are several."""
    causes = len(responses.follow_up.causes)
    counts = Counts.of(main.plan.sample, responses.follow_up, responses.timeline.times)

    def measured(chosen: slice) -> Figures:
        plan = responses.plan(main, lambda incidence: incidence.at_times[..., chosen].sum(-1), "incidence")
        predictions = responses.predictions
        risks = None if predictions is None else predictions.at_times[..., chosen].sum(-1).mean(1)
        return measure(main, plan, counts.events[..., chosen].sum(-1), counts, risks)

    of_any = measured(slice(None))
    of_causes = [of_any] if causes == 1 else [measured(slice(cause, cause + 1)) for cause in range(causes)]
    incidences = as_incidences(np.stack([each.means for each in of_causes], -1), counts)
    surviving = 1 - incidences.sum(-1)
    surviving[surviving < _ROUNDING] = 0
    curves = [_Curve(None, of_any._replace(means=surviving), main)]
    if causes > 1:
        _warn_of_rare_causes(responses, main.plan.sample)
        for cause, figures in enumerate(of_causes):
            figures = figures._replace(means=incidences[..., cause])
            curves.append(_Curve(cause, figures, responses.time_lost(main, cause, weights)))
    return curves


def _warn_of_rare_causes(responses: Responses, sample: Sample) -> None:
    follow_up = responses.follow_up
    events = Counts.of(sample, follow_up, np.array([responses.timeline.horizon])).events[:, :, 0]
    population, group, cause = np.unravel_index(events.argmin(), events.shape)
    if events.min() < FEW_EVENTS:
        warn(
            f"Group {sample.group_names[group]}{sample.population_names[population]} has only "
            f"{count(int(events.min()), 'event')} of the cause {follow_up.causes[cause]!r} up to the "
            "horizon, so the interval for the time lost to it is rough."
        )
