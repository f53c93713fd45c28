"""A sum of a few rules, each on up to four columns, beside a linear model (as in RuleFit), as a learner.

Boosting spreads a sharp rule over many shrunken trees, and always leaves a part of it unlearned. That part
confounds. Here each rule is searched for as a whole, and then gets its full coefficient.
"""

from typing import NamedTuple

import numpy as np
import torch

from torchcfd.outcomes.learners.linear import LinearFit
from torchcfd.outcomes.learners.ridge import regress
from torchcfd.outcomes.learners.rule_search import SEARCHED_ROWS, Rule, find_rules, holds
from torchcfd.outcomes.learners.task import Fit, Task
from torchcfd.support.records import storable

NAME = "rules"
TAKES_MANY_COLUMNS = False
_MOST_MODIFIERS = 3


@storable("rules fit")
class RulesFit(NamedTuple):
    rules: tuple[Rule, ...]
    modifiers: int  # how many of the last columns, which hold the treatment, are multiplied by each rule
    linear: LinearFit  # of the `_terms`

    def predict(self, columns: np.ndarray) -> np.ndarray:
        return self.linear.predict(_terms(self.rules, self.modifiers, columns))


def _terms(rules: tuple[Rule, ...], modifiers: int, columns: np.ndarray) -> np.ndarray:
    """An indicator is scaled up, so that the ridge barely shrinks it. Its products are shrunk more."""
    indicators = np.array([holds(rule, columns) for rule in rules], float).reshape(-1, len(columns)).T
    products = [indicators * columns[:, [-k]] / 2 for k in range(1, modifiers + 1)]
    return np.column_stack([4 * indicators, *products, columns])


def suits(task: Task) -> bool:
    """Only outcomes get rules. Once the outcome is learned well, a rough propensity score is enough."""
    return task.treatments > 0


def fit(task: Task, subsets: list[np.ndarray], seed: int, device: torch.device) -> list[Fit]:
    return [_fit_one(task.take(rows)) for rows in subsets]


def _fit_one(task: Task) -> RulesFit:
    searched = task.take(slice(SEARCHED_ROWS))
    rules, _ = find_rules(searched.columns, searched.y)
    modifiers = task.treatments if task.treatments <= _MOST_MODIFIERS else 0
    coefficients = regress(task._replace(columns=_terms(rules, modifiers, task.columns)))
    return RulesFit(rules, modifiers, LinearFit(coefficients.values))
