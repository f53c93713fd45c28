"""What a learner is asked to do, and what it gives back."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from torchcfd.outcomes.learners.likelihood import Likelihood

_REACH = 5.0  # in standard deviations


class Task(NamedTuple):
    """A regression. The n rows may include some that no fit learns from."""

    columns: np.ndarray  # (n, d), each with a standard deviation near one
    y: np.ndarray  # (n,), standardised by the likelihood
    weights: np.ndarray | None  # (n,): sampling weights, with a mean near one
    likelihood: Likelihood
    treatments: int = 0  # how many of the last columns hold the treatment

    def take(self, rows: np.ndarray | slice) -> "Task":
        weights = None if self.weights is None else self.weights[rows]
        return self._replace(columns=self.columns[rows], y=self.y[rows], weights=weights)


class Fit(Protocol):
    """A result keeps it, so its class must be `storable` and hold only arrays."""

    def predict(self, columns: np.ndarray) -> np.ndarray:
        """The linear predictor at rows (m, d)."""


class Method(Protocol):
    """A learner is a module with these names."""

    NAME: str  # for reports
    TAKES_MANY_COLUMNS: bool  # whether hundreds of sparse ones cost it little, and may help it

    def suits(self, task: Task) -> bool:
        """Whether it is worth trying."""

    def fit(self, task: Task, subsets: list[np.ndarray], seed: int, device: torch.device) -> list[Fit]:
        """One fit to each subset of the rows. The rows of a subset are in random order."""


def is_clearly_positive(values: np.ndarray, std_errors: float) -> bool:
    """Whether the mean of the rows' values, such as their gains in loss, exceeds so many standard errors."""
    return bool(values.mean() > std_errors * values.std() / np.sqrt(len(values)))


def clipped(columns: np.ndarray) -> np.ndarray:
    """For a learner that extrapolates, so that one far row cannot give an absurd prediction."""
    return columns.clip(-_REACH, _REACH)
