"""Which quantiles are asked for, and what the outcome models learn in their place."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchcfd.checks.arguments import ESTIMANDS
from torchcfd.estimands.estimand import Question
from torchcfd.samples.sample import Sample
from torchcfd.tables.columns import as_array

WAVES = 2  # cosines of the outcome's rank: one for its level, and one for its spread


def read_quantiles(quantiles: Any) -> np.ndarray:
    shares = np.atleast_1d(as_array(quantiles))
    is_numbers = shares.dtype.kind in "fiu" and shares.ndim == 1 and len(shares) > 0
    if not is_numbers or not ((shares > 0) & (shares < 1)).all() or len(np.unique(shares)) < len(shares):
        raise ValueError(
            "quantiles must be distinct numbers strictly between 0 and 1, such as [0.25, 0.5]; got "
            f"{quantiles!r}."
        )
    return shares.astype(float)


def _refusal(sample: Sample, question: Question) -> str | None:
    if sample.dose is not None:
        return "continuous=True. A quantile effect compares groups, so cut the dose into a few."
    if question.measure != "difference":
        return (
            f"measure={question.measure!r}. The logarithm of a ratio of quantiles is the difference for the "
            "logarithm of the outcome, so pass that as the outcome."
        )
    if question.estimand not in (*ESTIMANDS, "ato"):
        return f"estimand={question.estimand!r}, which is a function of means."
    if sample.uptake is None:
        return None
    if sample.groups != 2 or not bool(((sample.uptake.values == 0) | (sample.uptake.values == 1)).all()):
        return (
            "an instrument or a treatment of more than two values. The compliers' distributions need two "
            "of each, so recode them."
        )
    return None


@dataclass(frozen=True, eq=False)
class Quantiles:
    shares: np.ndarray  # (Q,)
    sample: Sample  # with the outcomes as they are, and with all ranks' rows

    @classmethod
    def of(cls, shares: np.ndarray, sample: Sample, question: Question) -> "Quantiles":
        if (refusal := _refusal(sample, question)) is not None:
            raise ValueError(f"quantiles= is not available with {refusal}")
        return cls(shares, sample)

    def for_models(self, sample: Sample) -> Sample:
        """The sample with `WAVES` blocks of outcomes. They are bounded, so no outlier sways a model."""
        ordered = self.sample.outcomes[self.sample.with_outcome].T.sort(1).values.contiguous()
        values = sample.outcomes.T.contiguous()
        ranks = (torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True)).T
        angles = torch.pi * ranks.double() / (2 * ordered.shape[1])
        waves = (
            torch.cat([-(wave * angles).cos() for wave in range(1, WAVES + 1)], 1)
            * (sample.cells >= 0)[:, None]
        )
        return replace(
            sample,
            outcomes=waves,
            outcome_names=sample.outcome_names * WAVES,
            seen_outcomes=sample.outcomes.repeat(1, WAVES),
        )
