"""What every estimand states: which averages it needs, and which function of them it reports.

The pipeline estimates the mean of each *response* under each treatment, in each population. A response is an
outcome, or a column made from one. With an instrument, the last response is the treatment received, and the
"treatments" are the instrument's groups. The estimand turns these means into *figures*: first its effects,
and then the means that it shows beside them. Derivatives come from autograd.

Beside the letters of ``samples.sample``, shapes use:

K, J   all the responses, and those that one outcome's figures depend on
T      the treatments whose means are needed: the groups, or some doses
C, F   the effects, and all the figures
"""

from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchcfd.estimands.measures import MEASURES
from torchcfd.estimands.slopes import Slopes, by_outcome, jacobian
from torchcfd.samples.sample import Sample
from torchcfd.support.records import storable

Self = TypeVar("Self", bound="Estimand")
KINDS: list[type["Estimand"]] = []


class Question(NamedTuple):
    """The user's arguments that choose an estimand."""

    estimand: str = "ate"
    measure: str = "difference"
    at: Any = None  # the doses of a curve
    reference_dose: Any = None


@dataclass(frozen=True, eq=False)
class Estimand:
    """Subclass it in a file of this folder, with the `kind` under which results store it.

    The defaults compare each group with the reference. A subclass must define `effects`.
    """

    name: str  # such as "ATE"
    measure: str
    treatments: Tensor  # (T, G): each treatment as a mixture of the groups or the B-splines
    compared: Tensor  # (C,): the treatment that each effect is of
    reference: int | None  # the treatment that they are compared with, unless there is only one
    contrast_names: tuple[str, ...]
    mean_labels: tuple[Any, ...]  # of the means that are shown

    options: ClassVar[tuple[str, ...]] = ()  # the values of `estimand=` that can choose it
    toward: ClassVar[str] = "ate"  # whose rows are the target, unless the option is "att" or "atc"
    population: ClassVar[str] = "the estimand's own population"  # words for it, if there is a `tilt`
    measures: ClassVar[tuple[str, ...]] = ("difference",)  # for any other, `effects` gives a logarithm
    has_uptake: ClassVar[bool] = False
    is_curve: ClassVar[bool] = False

    def __init_subclass__(cls, kind: str) -> None:
        storable(f"estimand: {kind}")(cls)
        KINDS.append(cls)

    @classmethod
    def applies(cls, sample: Sample, question: Question) -> bool:
        """Whether this class answers the question, given that the question names one of its `options`."""
        return (sample.uptake is not None) == cls.has_uptake and (sample.dose is not None) == cls.is_curve

    @classmethod
    def tilt(cls, sample: Sample) -> Tensor | None:
        """A factor on each row's share of the target, for an estimand with a population of its own.

        The rows are those of the target sample if there is one. No outcome has been read yet.
        """
        return None

    @classmethod
    def of(cls: type[Self], sample: Sample, question: Question) -> Self:
        """State the estimand for this sample, or raise a ValueError that says why it is not defined."""
        names = sample.group_names
        is_single = sample.groups == 1
        compared = [group for group in range(sample.groups) if is_single or group != sample.reference]
        contrasts = (f"{names[group]} vs {names[sample.reference]}" for group in compared)
        return cls(
            name=question.estimand.upper(),
            measure=question.measure,
            treatments=torch.eye(sample.groups, dtype=torch.float64, device=sample.x.device),
            compared=sample.group.new_tensor(compared),
            reference=None if is_single else sample.reference,
            contrast_names=("mean",) if is_single else tuple(contrasts),
            mean_labels=sample.group_labels,
        )

    def responses(self, sample: Sample) -> list[Tensor]:
        """The columns to average, as blocks (n, O) with a column for each outcome."""
        return [sample.outcomes]

    def effects(self, means: Tensor) -> Tensor:
        """From one outcome's means (..., T, J) to its effects (..., C), on the scale of their intervals."""
        raise NotImplementedError

    def shown_means(self, means: Tensor) -> Tensor:
        """From the same to the means that are shown, one for each of the `mean_labels`."""
        return means[..., 0]

    def where_defined(self, sample: Sample, means: Tensor) -> "Estimand":
        """Leave out any figure that is only a default, if it is undefined at the means (S, O, T, J)."""
        return self

    def check_means(self, sample: Sample, means: Tensor) -> None:
        """Raise a ValueError if the effects are not defined at the estimated means (S, O, T, J)."""

    def effect_range(self) -> tuple[float, float]:
        """Where the effects on an outcome of zeros and ones must lie, on the scale of their intervals."""
        return -np.inf, np.inf

    def with_outcome_moved(self, means: Tensor, changes: Tensor) -> Tensor:
        """The means (..., T, J), had the outcome's mean under each treatment moved by `changes` (..., T)."""
        return means + torch.nn.functional.pad(changes[..., None], (0, means.shape[-1] - 1))

    def of_outcomes(self, values: Tensor, outcomes: int) -> Tensor:
        """From values that are linear in the responses (..., K) to the same of the outcomes (..., O)."""
        return values[..., :outcomes]

    # The pipeline calls what follows, and a subclass has no need to change it.

    @property
    def is_logged(self) -> bool:
        return self.measure != "difference"

    @property
    def effect_figures(self) -> slice:
        return slice(len(self.compared))

    @property
    def mean_figures(self) -> slice:
        return slice(len(self.compared), None)

    @property
    def main_figures(self) -> slice:
        """The figures that a result gives as its `estimate`."""
        return self.effect_figures

    def compare(self, values: Tensor) -> Tensor:
        """Subtract the reference's value from those of the other treatments: from (..., T) to (..., C)."""
        compared = values.index_select(-1, self.compared)
        return compared if self.reference is None else compared - values[..., self.reference, None]

    def link(self, means: Tensor) -> Tensor:
        return MEASURES[self.measure].link(means)

    def all_responses(self, sample: Sample) -> Tensor:
        """(n, K)."""
        uptake = [] if sample.uptake is None else [sample.uptake.values[:, None]]
        return torch.cat([*self.responses(sample), *uptake], 1)

    def treatment_means(self, means: Tensor, outcomes: int) -> Tensor:
        """From the means of all responses (..., G, K) to each outcome's (..., O, T, J)."""
        return self.treatments @ by_outcome(means, outcomes, self.has_uptake).movedim(-2, -3)

    def figures_of(self, treatment_means: Tensor) -> Tensor:
        """From (..., T, J) to (..., F)."""
        return torch.cat([self.effects(treatment_means), self.shown_means(treatment_means)], -1)

    def figures(self, means: Tensor, outcomes: int) -> Tensor:
        """From the means of all responses (..., G, K) to (..., F, O)."""
        return self.figures_of(self.treatment_means(means, outcomes)).mT

    def slopes(self, means: Tensor, outcomes: int) -> Slopes:
        """The derivatives of `figures` at the means (S, G, K)."""
        inputs = by_outcome(means, outcomes, self.has_uptake).movedim(-2, -3)  # (S, O, G, J)
        shape = inputs.shape[2:]
        with torch.inference_mode(False):  # autograd cannot keep a tensor that was made in that mode
            values = {field.name: getattr(self, field.name) for field in fields(self)}
            tensors: Any = {
                name: value.clone() for name, value in values.items() if isinstance(value, Tensor)
            }
            twin = replace(self, **tensors)
        derivatives = jacobian(
            lambda flat: twin.figures_of(twin.treatments @ flat.unflatten(-1, shape)), inputs.flatten(2)
        )
        return Slopes(derivatives.unflatten(-1, shape).transpose(1, 2), self.has_uptake)

    def first_stage(self, means: Tensor) -> Tensor:
        """The instrument's effects on the treatment (..., C), from the means of all responses (..., G, K)."""
        return self.compare(means[..., -1])
