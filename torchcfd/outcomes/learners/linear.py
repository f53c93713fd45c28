"""A generalised linear model with a ridge penalty, as a learner."""

from typing import NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.learners.ridge import regress
from torchcfd.outcomes.learners.task import Fit, Task, clipped
from torchcfd.support.records import storable

NAME = "linear model"
TAKES_MANY_COLUMNS = False


@storable("linear fit")
class LinearFit(NamedTuple):
    coefficients: np.ndarray  # the intercept, and then one for each column

    def predict(self, columns: np.ndarray) -> np.ndarray:
        return self.coefficients[0] + clipped(columns) @ self.coefficients[1:]


def suits(task: Task) -> bool:
    return True


def fit(task: Task, subsets: list[np.ndarray], seed: int, device: torch.device) -> list[Fit]:
    return [LinearFit(regress(task.take(rows)).values) for rows in subsets]
