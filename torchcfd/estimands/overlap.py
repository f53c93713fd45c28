"""The ATO: the effect in the overlap population, whose rows could have been in any group.

With e the propensities, that population counts a row by h = 1 / Σ 1 / e_g, which for two groups is e (1 − e)
(Li, Morgan and Zaslavsky 2018). The target's masses are h plus the influence of the estimated propensities on
it. That sum is (h / e_z)², with z the row's own group, or (z − e)² for two groups. Its mean at any covariates
is h, an error in e moves it only at second order, and every kind of interval then allows for that estimate.
"""

from typing import ClassVar

import numpy as np
from torch import Tensor

from torchcfd.checks.arrays import on_host
from torchcfd.estimands.complier_ratio import ComplierRatio
from torchcfd.estimands.compliers import ComplierEffect
from torchcfd.estimands.groups import GroupEffect
from torchcfd.outcomes.classification import out_of_fold_log_odds
from torchcfd.outcomes.ensemble.problems import standardised
from torchcfd.outcomes.process.basis import Basis
from torchcfd.samples.sample import Sample


def _propensities(sample: Sample) -> np.ndarray:
    """Of every group, (n, G), out of fold."""
    group = on_host(sample.group)
    columns = standardised(Basis.of(sample.x), sample.x)
    unit = np.arange(len(group)) if sample.cluster is None else on_host(sample.cluster)
    weights = np.ones(len(group)) if sample.sample_weight is None else on_host(sample.sample_weight)

    def chance(code: int) -> np.ndarray:
        wide = sample.covariates.wide
        odds = out_of_fold_log_odds(columns, wide, unit, group == code, weights / weights.mean())
        return 1 / (1 + np.exp(-odds.clip(-30, 30)))

    if sample.groups == 2:
        second = chance(1)
        return np.column_stack([1 - second, second])
    chances = np.column_stack([chance(code) for code in range(sample.groups)])
    return chances / chances.sum(1, keepdims=True)


class _InTheOverlap:
    options: ClassVar[tuple[str, ...]] = ("ato",)
    population: ClassVar[str] = "the overlap population"

    @classmethod
    def tilt(cls, sample: Sample) -> Tensor | None:
        if sample.target is not None:
            raise ValueError(
                "estimand='ato' and target= both name a target population. Leave one of them out."
            )
        if sample.groups == 1:
            raise ValueError(
                "estimand='ato' is the effect where groups overlap, but a dose or a single sample has no "
                "groups. To get the result among some of the rows, pass those as target=."
            )
        if not sample.covariates.sources:
            return None
        propensities = _propensities(sample)
        overlap = 1 / (1 / propensities).sum(1)
        of_own_group = propensities[np.arange(len(overlap)), on_host(sample.group)]
        return sample.x.new_tensor(np.square(overlap / of_own_group))


class OverlapEffect(_InTheOverlap, GroupEffect, kind="groups in the overlap"):
    pass


class OverlapComplierEffect(_InTheOverlap, ComplierEffect, kind="compliers in the overlap"):
    """It is the instrument's groups that overlap."""


class OverlapComplierRatio(_InTheOverlap, ComplierRatio, kind="complier ratio in the overlap"):
    pass
