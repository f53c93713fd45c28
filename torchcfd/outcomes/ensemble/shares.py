"""The shares of the process and the learners in a response's prediction."""

from typing import NamedTuple

import numpy as np

from torchcfd.outcomes.learners.task import is_clearly_positive
from torchcfd.outcomes.stack import least_squares_shares
from torchcfd.support.records import storable

_SIGNIFICANT = 2.0  # in standard errors


@storable("ensemble shares")
class Shares(NamedTuple):
    """Each of M learners may count as it is, and with the process's fit to what it leaves."""

    plain: np.ndarray = np.zeros(0)  # (M,)
    corrected: np.ndarray = np.zeros(0)  # (M,)
    error_ratio: float = 1.0  # the mean squared error under these shares, over that of the process alone

    @property
    def of_learners(self) -> np.ndarray:
        return self.plain + self.corrected

    @property
    def through_process(self) -> float:
        """The share of the process alone, and of the learners that it corrects."""
        return max(0.0, 1 - float(self.plain.sum()))

    @property
    def in_prior_mean(self) -> np.ndarray:
        """The corrected learners' shares (M,) in that part."""
        return self.corrected / max(self.through_process, float(self.corrected.sum()), 1e-12)


def choose_shares(of_process: np.ndarray, corrected: np.ndarray, plain: np.ndarray | None) -> Shares:
    """From held-out residuals (n,), (n, M) and (n, M). With no `plain` ones, every learner is corrected.

    The process keeps the whole share unless the learners improve on it beyond chance.
    """
    learners = corrected.shape[1]
    residuals = np.column_stack([of_process, corrected] + ([] if plain is None else [plain]))
    residuals = residuals / (np.abs(residuals).max() or 1.0)
    shares = least_squares_shares(residuals)
    squares = np.square(residuals @ shares)
    gains = np.square(residuals[:, 0]) - squares
    if not is_clearly_positive(gains, _SIGNIFICANT):
        return Shares(np.zeros(learners), np.zeros(learners))
    of_plain = np.zeros(learners) if plain is None else shares[1 + learners :]
    return Shares(of_plain, shares[1 : 1 + learners], float(squares.sum() / (squares + gains).sum()))
