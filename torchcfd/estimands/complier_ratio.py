"""The ratio, or the odds ratio, of the compliers' mean outcomes with and without the treatment.

With A the treatment, the instrument's effect on Y·A over the first stage is the compliers' mean if treated.
Minus its effect on Y·(1 − A), over the first stage, is their mean if untreated (Abadie 2002).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchcfd.estimands.compliers import ComplierEffect
from torchcfd.estimands.estimand import Question
from torchcfd.estimands.groups import check_logarithms, check_outcomes
from torchcfd.samples.sample import Sample


class ComplierRatio(ComplierEffect, kind="complier ratio"):
    measures = ("ratio", "odds_ratio")

    @classmethod
    def of(cls, sample: Sample, question: Question) -> "ComplierRatio":
        assert sample.uptake is not None
        estimand = super().of(sample, question)
        if not bool(((sample.uptake.values == 0) | (sample.uptake.values == 1)).all()):
            raise ValueError(
                f"measure={question.measure!r} compares the compliers' means with and without the treatment, "
                "so the treatment must be zeros and ones. With other values, an instrument identifies only "
                "the response to one more unit: use measure='difference'."
            )
        check_outcomes(sample, question.measure)
        labels = sample.uptake.labels
        if sample.groups > 2:  # each contrast has compliers of its own
            return replace(
                estimand,
                mean_labels=tuple((name, label) for name in estimand.contrast_names for label in labels),
            )
        return replace(estimand, mean_labels=labels)

    def responses(self, sample: Sample) -> list[Tensor]:
        assert sample.uptake is not None
        is_treated = sample.uptake.values[:, None]
        return [sample.outcomes * (1 - is_treated), sample.outcomes * is_treated]

    def _complier_means(self, means: Tensor) -> Tensor:
        """Without and with the treatment, (..., C, 2)."""
        return torch.stack([-self.per_complier(means, 0), self.per_complier(means, 1)], -1)

    def effects(self, means: Tensor) -> Tensor:
        untreated, treated = self.link(self._complier_means(means)).unbind(-1)
        return treated - untreated

    def shown_means(self, means: Tensor) -> Tensor:
        return self._complier_means(means).flatten(-2)

    def check_means(self, sample: Sample, means: Tensor) -> None:
        super().check_means(sample, means)
        places = [
            f"among the {state} compliers ({name})"
            for name in self.contrast_names
            for state in ("untreated", "treated")
        ]
        # A response that is zero on every row leaves a mean of zero, which no rounding error may hide.
        has_events = torch.stack([response.any(0) for response in self.responses(sample)], 1)
        shown = self._complier_means(means) * has_events[:, None]
        check_logarithms(sample, self.measure, shown.flatten(-2), places)

    def with_outcome_moved(self, means: Tensor, changes: Tensor) -> Tensor:
        """Further events in a group fall among its untreated and its treated rows by their shares."""
        share_treated = means[..., -1].clamp(0, 1)
        shares = torch.stack([1 - share_treated, share_treated, torch.zeros_like(share_treated)], -1)
        return means + changes[..., None] * shares

    def of_outcomes(self, values: Tensor, outcomes: int) -> Tensor:
        return values[..., :outcomes] + values[..., outcomes:-1]
