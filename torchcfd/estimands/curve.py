"""The dose-response curve: the mean outcome if everyone had each dose, or its contrast with one dose."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from torch import Tensor

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.checks.arrays import on_host
from torchcfd.estimands.doses import choose_doses
from torchcfd.estimands.estimand import Question
from torchcfd.estimands.groups import GroupEffect, check_logarithms, check_outcomes, has_logarithm
from torchcfd.samples.sample import Sample
from torchcfd.support.warnings import warn
from torchcfd.support.words import listing


@dataclass(frozen=True, eq=False)
class Curve(GroupEffect, kind="curve"):
    """Its treatments are the `doses`, and last the `baseline`.

    With no reference the result shows the means. The effects are then the changes from the lowest of the
    doses, which is what an unmeasured confounder could explain away.
    """

    doses: np.ndarray
    baseline: float
    has_reference: bool
    chose_doses: bool = False  # whether the user left them to us
    chose_baseline: bool = False

    title: ClassVar[str] = "Dose response"
    options = ESTIMANDS[:1]
    is_curve = True

    @classmethod
    def of(cls, sample: Sample, question: Question) -> "Curve":
        check_outcomes(sample, question.measure)
        doses, reference = choose_doses(sample, question.at, question.reference_dose)
        if question.measure != "difference" and reference is None and len(np.unique(doses)) == 1:
            raise ValueError(
                f"measure={question.measure!r} compares the means at two doses, but at= names only one. Name "
                "the other with reference=."
            )
        return cls._at(sample, question, doses, float(doses.min()) if reference is None else reference)

    @classmethod
    def _at(cls, sample: Sample, question: Question, doses: np.ndarray, baseline: float) -> "Curve":
        return cls(
            name=cls.title if sample.target is None else f"{cls.title} in the target",
            measure=question.measure,
            treatments=sample.spline(sample.outcomes.new_tensor(np.append(doses, baseline))),
            compared=sample.group.new_tensor(np.where(doses == baseline, len(doses), np.arange(len(doses)))),
            reference=len(doses),
            contrast_names=tuple(f"{dose:g} vs {baseline:g}" for dose in doses),
            mean_labels=tuple(doses.tolist()),
            doses=doses,
            baseline=baseline,
            has_reference=question.measure != "difference" or question.reference_dose is not None,
            chose_doses=question.at is None,
            chose_baseline=question.reference_dose is None,
        )

    @property
    def main_figures(self) -> slice:
        return self.effect_figures if self.has_reference else self.mean_figures

    def shown_means(self, means: Tensor) -> Tensor:
        return means[..., :-1, 0]

    def where_defined(self, sample: Sample, means: Tensor) -> "Curve":
        """A spline can dip below zero where events are few. Default doses are then left out."""
        if not (self.is_logged and self.chose_doses):
            return self
        is_defined = on_host(has_logarithm(self.measure, means[..., 0]).flatten(0, 1).all(0))
        doses = self.doses[is_defined[:-1]]
        moves_baseline = self.chose_baseline and not is_defined[-1]
        if len(doses) == len(self.doses) or len(doses) < 2 or not (is_defined[-1] or moves_baseline):
            return self
        # The lowest dose that is left has a mean next to zero, so ratios to it would say nothing.
        baseline = float(doses[len(doses) // 2]) if moves_baseline else self.baseline
        left_out = listing(self.doses[~is_defined[:-1]].tolist(), 4, "{:.4g}".format)
        limit = "zero or one" if self.measure == "odds_ratio" else "zero"
        warn(
            f"The fitted curve reaches {limit} at the doses {left_out}, so measure={self.measure!r} is not "
            "defined there, and they are left out."
            + f" The reference is the middle dose of the rest, {baseline:.4g}."
            * moves_baseline
        )
        question = Question(measure=self.measure, reference_dose=None if self.chose_baseline else baseline)
        return self._at(sample, question, doses, baseline)

    def check_means(self, sample: Sample, means: Tensor) -> None:
        if self.is_logged:
            places = [f"at a dose of {dose:g}" for dose in (self.baseline, *self.doses)]
            remedy = "Choose other doses with at= and reference=, or use measure='difference'."
            check_logarithms(sample, self.measure, means[..., 0].roll(1, -1), places, remedy)
