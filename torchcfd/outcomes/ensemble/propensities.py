"""Propensity scores, which the weights balance.

No outcome model sees them. A score is a blurred copy of the very pattern that confounds, and a model that
leans on the copy stops looking for the pattern.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.learners.cross_fitting import Folds, Problem, cross_fit
from torchcfd.outcomes.process.basis import Basis


class Propensities(NamedTuple):
    """For each of A assignments, out of fold: the log-odds, or the expected dose in standard deviations."""

    scores: Tensor  # (P, A)
    rough_scores: Tensor  # (P, A): from fits to half as many rows

    @classmethod
    def learn(cls, points: Tensor, assignments: list[Problem], folds: Folds | None) -> "Propensities":
        """With no `folds`, there are none."""
        if folds is None or not assignments:
            return cls(points[:, :0], points[:, :0])
        columns = standardised(Basis.of(points), points)
        by_assignment = []
        for problem in assignments:
            learned = cross_fit(problem, columns, folds)
            means = np.stack([learned.blended, learned.rough_means])
            by_assignment.append(problem.likelihood.predictor(problem.likelihood.standardised(means)))
        return cls(*points.new_tensor(np.concatenate(by_assignment, 2)))
