"""The ATE, the ATT and the ATC, or the effect in a target: a difference or a ratio of the groups' means."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.estimands.measures import MEASURES
from torchcfd.samples.sample import Sample


class GroupEffect(Estimand, kind="groups"):
    """With a single group, its mean in the target."""

    options = ESTIMANDS
    measures = tuple(MEASURES)

    @classmethod
    def of(cls, sample: Sample, question: Question) -> "GroupEffect":
        estimand = super().of(sample, question)
        if sample.groups == 1 and sample.target is None and sample.observed is None:
            raise ValueError(one_group(sample))
        if sample.groups == 1 and estimand.is_logged:
            raise ValueError(
                f"measure={question.measure!r} compares groups, but there is only one. Its mean is the "
                "default result."
            )
        check_outcomes(sample, question.measure)
        name = "Mean" if sample.groups == 1 else estimand.name
        return replace(estimand, name=name if sample.target is None else f"{name} in the target")

    def effects(self, means: Tensor) -> Tensor:
        return self.compare(self.link(means[..., 0]))

    def effect_range(self) -> tuple[float, float]:
        if self.is_logged:
            return -np.inf, np.inf
        return 0.0 if self.reference is None else -1.0, 1.0

    def check_means(self, sample: Sample, means: Tensor) -> None:
        if not self.is_logged:
            return
        # A group with no event has no logarithm, even if a model moves its estimated mean off zero.
        members = sample.in_group()
        raw = torch.einsum("nsg,no->sog", members, sample.outcomes.detach()) / members.sum(0)[:, None]
        at_limit = (raw == 0) | (raw == MEASURES[self.measure].ceiling)
        places = [f"in group {name}" for name in sample.group_names]
        check_logarithms(sample, self.measure, raw.where(at_limit, means[..., 0]), places)

    def with_outcome_moved(self, means: Tensor, changes: Tensor) -> Tensor:
        if not self.is_logged:
            return means + changes[..., None]
        return keeping_logarithms(means, means + changes[..., None], self.measure)


def one_group(sample: Sample) -> str:
    return f"z has one level, {sample.group_names[0]}; an effect needs at least two groups."


def check_outcomes(sample: Sample, measure: str) -> None:
    low, high = (float(end) for end in sample.outcomes[sample.with_outcome].detach().aminmax())
    if measure == "odds_ratio" and (low < 0 or high > 1):
        raise ValueError(
            f"measure={measure!r} needs outcomes of zeros and ones, but they run from {low:g} to {high:g}. "
            "Recode them, or use measure='ratio'."
        )


def has_logarithm(measure: str, means: Tensor) -> Tensor:
    """Or a logit, for an odds ratio."""
    return (means > 0) & (means < MEASURES[measure].ceiling)


def check_logarithms(
    sample: Sample,
    measure: str,
    means: Tensor,
    places: list[str],
    remedy: str = "With no events, or negative values, use measure='difference'.",
) -> None:
    """Refuse means (S, O, ·) that have no logarithm or no logit. `places` describe the last dimension."""
    ceiling = MEASURES[measure].ceiling
    for population, outcome, place in (~has_logarithm(measure, means)).nonzero()[:1].tolist():
        raise ValueError(
            f"measure={measure!r} needs each mean above zero{' and below one' * (ceiling == 1)}, but that of "
            f"{sample.outcome_names[outcome]!r} {places[place]}{sample.population_names[population]} is "
            f"{means[population, outcome, place]:.3g}. {remedy}"
        )


def keeping_logarithms(means: Tensor, moved: Tensor, measure: str) -> Tensor:
    """Let means (..., T, 1) move at most 99% of the way to where the measure's link is infinite."""
    highest = (99 * MEASURES[measure].ceiling + means.amax(-2, keepdim=True)) / 100
    return torch.minimum(torch.maximum(moved, means / 100), highest)
