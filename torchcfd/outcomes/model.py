"""What every outcome model gives the pipeline.

A model predicts each response under every treatment, at each row from the other rows. That is enough for an
augmented (doubly robust) estimate. A model with a prior can do more: it can say what the weights should
balance, correct the weighted means, and give the covariance of the bias that is still left.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol, runtime_checkable

import torch
from torch import Tensor

from torchcfd.outcomes.process.covariance import pick
from torchcfd.samples.sample import NamedCovariates, Sample
from torchcfd.samples.wide import WideColumns

# If an error falls at least as fast as the root of the rows, as a doubly robust interval needs anyway, then
# at most this much of it is left, as a multiple of its fall from half the rows to all of them.
LEFT_PER_MOVE = 1 / (math.sqrt(2) - 1)
NAMED: dict[str, type["OutcomeModel"]] = {}


class Training(NamedTuple):
    sample: Sample
    responses: Tensor  # (n, K), with no gradient
    seed: int
    folds: int


class Predictions(NamedTuple):
    """Of the K responses under each of the G treatments, by fits that did not see the row's own outcome."""

    rows: Tensor  # (n, G, K)
    target: Tensor  # (M, G, K) at the rows of a target sample; with none, the same as `rows`

    @classmethod
    def at_points(cls, values: Tensor, sample: Sample) -> "Predictions":
        """From values (P, G, K) at the rows and then at any target."""
        rows = len(sample.x)
        return cls(values[:rows], values[:rows] if sample.target is None else values[rows:])

    def of_points(self, sample: Sample) -> Tensor:
        """The inverse of `at_points`."""
        return self.rows if sample.target is None else torch.cat([self.rows, self.target])

    def residuals(self, sample: Sample, responses: Tensor) -> Tensor:
        return responses - pick(self.rows, sample.treatment)


class NewRows(NamedTuple):
    x: Tensor  # (m, d), encoded and scaled as the sample's were
    named: NamedCovariates | None
    wide: WideColumns | None = None


class Posterior(NamedTuple):
    """Of the regression functions at m rows."""

    means: Tensor  # (m, G, K)
    covariances: Tensor  # (m, G, G, K): the responses are taken as independent
    initial_effects: Tensor | None = None  # as in `Correction`


class Predictor(Protocol):
    """What a result keeps of a fitted model, so its class must be `storable`."""

    def predict(self, rows: NewRows) -> Posterior: ...


class Unlearned(NamedTuple):
    """How far the means move when the learners have only half of the rows."""

    moves: Tensor  # (S × G, K)
    chance: Tensor  # (S × G, S × G, K): the covariance that the moves would have with no bias

    def covariance(self) -> Tensor:
        """That of a bias which makes a 95% interval hold the most that may be left: (S × G, S × G, K)."""
        excess = (self.moves[:, None] * self.moves - self.chance).permute(2, 0, 1)
        values, vectors = torch.linalg.eigh(excess)  # at most the last one is positive
        root = vectors[..., -1] * values[:, -1:].clamp(min=0).sqrt() * LEFT_PER_MOVE / 1.96
        return root.T[:, None] * root.T


class Correction(NamedTuple):
    """Means that are corrected for the imbalance which the weights leave.

    With an instrument, all but the `means` describe each response less its `initial_effects` times the
    uptake. The error of a LATE is that of y − LATE · a, and models of y and of a would each count a bias
    that cancels there.
    """

    means: Tensor  # (S, G, K)
    coefficients: Tensor  # (n, S × G, K): of each row's response in each mean
    residuals: Tensor  # (n, K), with the row or its cluster left out
    fitted: Tensor  # (P, G, K)
    bias: Tensor  # (S × G, S × G, K): the covariance of the biases that are left
    posterior_variances: Tensor  # (n, K): the part of each residual's variance that is not noise
    initial_effects: Tensor | None  # (K − 1,)
    unlearned: Unlearned | None = None  # a further bias, if learners took part

    def whole_bias(self) -> Tensor:
        return self.bias if self.unlearned is None else self.bias + self.unlearned.covariance()


class Refinement(NamedTuple):
    """What a model has learned about the covariates, and so about how to weight."""

    scales: Tensor  # (d + e,): to multiply the columns of x by, and then the `scores`, for energy weights
    ridge: float
    scores: Tensor | None = None  # (P, e): learned functions of the covariates, to balance beside them

    def beside(self, points: Tensor) -> Tensor:
        """The points (P, d) with the scores."""
        return points if self.scores is None else torch.cat([points, self.scores], 1)


class FittedModel(Protocol):
    def given(self, masses: Tensor) -> "OutcomeFit":
        """What the model says once the rows have these masses (S, G, n)."""


@runtime_checkable
class FittedCorrector(FittedModel, Protocol):
    """A fitted model that can carry `estimate`. Its `OutcomeFit` has a correction."""

    @property
    def training(self) -> Training:
        """Its sample may have more columns than the one that it was given."""

    def refinement(self) -> Refinement: ...

    def functionals(self, masses: Tensor, targets: Tensor) -> Correction:
        """Estimate any Q linear functionals of the regression. The correction's means are (Q, K).

        Each is its integral under a signed measure on the points and treatments, `targets` (P, G, Q), plus
        the sum of the residuals under `masses` (n, Q).
        """

    def importance(self) -> dict[str, float]:
        """Each covariate's share in predicting the outcomes, the largest first."""

    def shares(self) -> dict[str, float]:
        """Each model's share in those predictions, the largest first, if the choice was ours."""


@dataclass(frozen=True, eq=False)
class OutcomeFit:
    predictions: Predictions
    predictor: Predictor | None = None
    correction: Correction | None = None

    def given(self, masses: Tensor) -> "OutcomeFit":
        """Predictions alone do not depend on the weights, so this serves as a `FittedModel` too."""
        return self


class OutcomeModel:
    """Subclass it in a file of this folder. With an `option`, ``outcome_model=`` takes that word for it."""

    name: str  # for reports
    is_random: bool = True  # whether its fit depends on the seed
    option: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if (option := vars(cls).get("option")) is not None:
            NAMED[option] = cls

    def fit(self, training: Training) -> FittedModel:
        raise NotImplementedError
