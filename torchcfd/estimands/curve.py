"""The dose-response curve: the mean outcome if everyone had each dose, or its contrast with one dose."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.doses import choose_doses
from torchcfd.estimands.estimand import Question
from torchcfd.estimands.groups import GroupEffect, check_logarithms, check_outcomes
from torchcfd.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class Curve(GroupEffect, kind="curve"):
    """Its treatments are the `doses`, and last the `baseline`.

    With no reference the result shows the means. The effects are then the changes from the lowest of the
    doses, which is what an unmeasured confounder could explain away.
    """

    doses: np.ndarray
    baseline: float
    has_reference: bool

    options = ESTIMANDS[:1]
    is_curve = True

    @classmethod
    def of(cls, sample: Sample, question: Question) -> "Curve":
        check_outcomes(sample, question.measure)
        doses, reference = choose_doses(sample, question.at, question.reference_dose)
        is_ratio = question.measure != "difference"
        if is_ratio and reference is None and len(np.unique(doses)) == 1:
            raise ValueError(
                f"measure={question.measure!r} compares the means at two doses, but at= names only one. Name "
                "the other with reference=."
            )
        baseline = float(doses.min()) if reference is None else reference
        return cls(
            name="Dose response" if sample.target is None else "Dose response in the target",
            measure=question.measure,
            treatments=sample.spline(sample.outcomes.new_tensor(np.append(doses, baseline))),
            compared=sample.group.new_tensor(np.where(doses == baseline, len(doses), np.arange(len(doses)))),
            reference=len(doses),
            contrast_names=tuple(f"{dose:g} vs {baseline:g}" for dose in doses),
            mean_labels=tuple(doses.tolist()),
            doses=doses,
            baseline=baseline,
            has_reference=is_ratio or reference is not None,
        )

    @property
    def main_figures(self) -> slice:
        return self.effect_figures if self.has_reference else self.mean_figures

    def shown_means(self, means: Tensor) -> Tensor:
        return means[..., :-1, 0]

    def check_means(self, sample: Sample, means: Tensor) -> None:
        if self.is_logged:
            places = [f"at a dose of {dose:g}" for dose in (*self.doses, self.baseline)]
            check_logarithms(sample, self.measure, means[..., 0], places)
