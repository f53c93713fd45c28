"""Which estimator and which interval are asked for."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torchcfd.checks.arguments import as_count, as_seed, check_level
from torchcfd.inference.draws import LEAST_DRAWS, check_sizes, subsample_sizes, units
from torchcfd.outcomes.choice import choose_model
from torchcfd.outcomes.model import OutcomeModel
from torchcfd.samples.sample import Sample
from torchcfd.support.words import choose


@dataclass
class Request:
    """The arguments are those of `estimate_effect`, and are checked here.

    With no `model` the estimate is the weighted mean. With one, it is augmented by the model's predictions;
    or, if it `corrects`, it is the model's own corrected mean, as in `estimate`.
    """

    inference: str | None
    level: float
    seed: int | None
    model: OutcomeModel | None = None
    corrects: bool = False
    folds: int = 5
    draws: int = 500
    sizes: int | Iterable[int] | None = None
    is_classical: bool = False  # Wald's interval as it is, where no covariates can leave a bias

    def __post_init__(self) -> None:
        choose("inference", self.inference, ("subsampling", "bootstrap", "influence", "paper", None))
        check_level(self.level)
        if self.sizes is not None and not self.subsamples:
            raise ValueError(
                f"sizes applies only to inference='subsampling'; got inference={self.inference!r}."
            )
        self.level = float(self.level)
        self.draws = as_count("draws", self.draws, LEAST_DRAWS)
        self.folds = as_count("folds", self.folds, 2)
        self.used_seed = as_seed(self.seed)

    @classmethod
    def read(
        cls, inference: str | None, level: float, seed: int | None, outcome_model: Any, **options: Any
    ) -> "Request":
        return cls(
            inference, level, seed, None if outcome_model is None else choose_model(outcome_model), **options
        )

    @property
    def model_name(self) -> str | None:
        return None if self.model is None else self.model.name

    @property
    def augments(self) -> bool:
        return self.model is not None and not self.corrects

    @property
    def subsamples(self) -> bool:
        return self.inference in ("subsampling", "paper")

    @property
    def resamples(self) -> bool:
        return self.inference not in ("influence", None)

    @property
    def is_random(self) -> bool:
        return self.resamples or (self.model is not None and self.model.is_random)

    @property
    def measures_bias(self) -> bool:
        """Whether the estimate is to be compared with a corrected one. The paper's interval does not."""
        return self.inference not in (None, "paper") and not self.corrects and not self.is_classical

    def subsample_sizes(self, sample: Sample) -> list[int]:
        if not self.subsamples:
            return []
        return subsample_sizes(sample) if self.sizes is None else check_sizes(self.sizes, *units(sample))
