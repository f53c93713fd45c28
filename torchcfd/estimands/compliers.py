"""The local average treatment effect (LATE): the effect on those whose treatment an instrument changes."""

from dataclasses import dataclass, replace
from typing import TypeVar

import torch
from torch import Tensor

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.estimand import Estimand, Question
from torchcfd.estimands.groups import one_group
from torchcfd.samples.sample import Sample

# A first stage this small, against the treatment's own size, is the rounding error of a zero.
_ZERO_FIRST_STAGE = 1e-10
Self = TypeVar("Self", bound="ComplierEffect")


@dataclass(frozen=True, eq=False)
class ComplierEffect(Estimand, kind="compliers"):
    """The instrument's effect on the outcome, divided by its effect on the treatment (the first stage)."""

    least_first_stage: float = 0.0

    options = ESTIMANDS
    has_uptake = True

    @classmethod
    def applies(cls, sample: Sample, question: Question) -> bool:
        return super().applies(sample, question) and question.measure in cls.measures

    @classmethod
    def of(cls: type[Self], sample: Sample, question: Question) -> Self:
        assert sample.uptake is not None
        if sample.groups == 1:
            raise ValueError(one_group(sample))
        uptake = sample.uptake.values.detach()[sample.with_outcome]
        if bool((uptake == uptake[0]).all()):
            raise ValueError(
                f"The treatment is {uptake[0].item():g} on every row: the first stage is zero, and there is "
                "no LATE."
            )
        name = "LATE" if question.estimand == "ate" else f"LATE ({question.estimand.upper()} weights)"
        return replace(
            super().of(sample, question),  # type: ignore[misc]
            name=name if sample.target is None else "LATE in the target",
            least_first_stage=_ZERO_FIRST_STAGE * float(uptake.abs().max()),
        )

    def per_complier(self, means: Tensor, response: int) -> Tensor:
        """The instrument's effects on a response over the first stage, or NaN where that is zero."""
        first_stage = self.compare(means[..., -1])
        ratio = self.compare(means[..., response]) / first_stage
        return torch.where(first_stage.abs() > self.least_first_stage, ratio, torch.nan)

    def effects(self, means: Tensor) -> Tensor:
        return self.per_complier(means, 0)

    def check_means(self, sample: Sample, means: Tensor) -> None:
        is_zero = self.compare(means[:, 0, :, -1]).abs() <= self.least_first_stage
        for population, contrast in is_zero.nonzero()[:1].tolist():
            raise ValueError(
                f"The first stage ({self.contrast_names[contrast]}{sample.population_names[population]}) is "
                "zero: the instrument does not move the treatment, so there is no LATE."
            )
