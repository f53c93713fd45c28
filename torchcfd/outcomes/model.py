"""What every outcome model gives the pipeline.

A model predicts each response under every treatment, at each row from the other rows. That is enough for an
augmented (doubly robust) estimate. A model with a prior can do more: it can say what the weights should
balance, correct the weighted means, and give the covariance of the bias that is still left.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from torchcfd.outcomes.process.covariance import pick
from torchcfd.samples.sample import NamedCovariates, Sample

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


class Posterior(NamedTuple):
    """Of the regression functions at m rows."""

    means: Tensor  # (m, G, K)
    covariances: Tensor  # (m, G, G, K): the responses are taken as independent
    initial_effects: Tensor | None = None  # as in `Correction`


class Predictor(Protocol):
    """What a result keeps of a fitted model, so its class must be `storable`."""

    def predict(self, rows: NewRows) -> Posterior: ...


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


class Refinement(NamedTuple):
    """What a model has learned about the covariates, and so about how to weight."""

    scales: Tensor  # (d,): to multiply the columns of x by, for energy weights
    ridge: float


class FittedModel(Protocol):
    def given(self, masses: Tensor) -> "OutcomeFit":
        """What the model says once the rows have these masses (S, G, n)."""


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
