"""The weighted or augmented means as a function of the weights, on all rows or on draws of them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchcfd.outcomes.model import Predictions
from torchcfd.samples.design import Draws
from torchcfd.samples.sample import Sample


@dataclass(frozen=True, eq=False)
class Estimator:
    """The weighted mean of the residuals, plus the target's mean of the `predictions` if there are any."""

    sample: Sample
    responses: Tensor  # (n, K), with any gradient
    predictions: Predictions | None

    @cached_property
    def residuals(self) -> Tensor:
        if self.predictions is None:
            return self.responses
        return self.predictions.residuals(self.sample, self.responses)

    def means(self, masses: Tensor, draws: Draws | None = None) -> Tensor:
        """From the rows' masses (..., S, G, n) to the means (..., S, G, K)."""
        sample = self.sample
        rows = slice(None) if draws is None else draws.rows
        means = masses @ self.residuals[rows][..., None, :, :]
        if self.predictions is None:
            return means
        target_rows = rows if sample.target is None or draws is None else draws.target_rows
        shares = sample.target_weight[target_rows]
        if draws is not None and sample.target is None:
            shares = shares * draws.mask
        shares = shares[..., None] * sample.in_population[-len(sample.target_weight) :][target_rows]
        shares = shares / shares.sum(-2, keepdim=True)
        return means + torch.einsum("...ms,...mgk->...sgk", shares, self.predictions.target[target_rows])
