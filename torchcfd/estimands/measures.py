"""The scales on which two means can be compared."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Measure(NamedTuple):
    """An interval is made for the difference of the means' links. A ratio is the exponential of that."""

    title: str
    link: Callable[[Tensor], Tensor]
    ceiling: float  # of a mean


MEASURES = {
    "difference": Measure("difference", lambda mean: mean, torch.inf),
    "ratio": Measure("ratio", torch.log, torch.inf),
    "odds_ratio": Measure("odds ratio", torch.logit, 1.0),
}
