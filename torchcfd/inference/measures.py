"""From the groups' means to the figures that are reported, and the derivatives of that map.

Means are (S, G, K): populations, groups and columns. The populations are the levels of `by`, if any, and last
the whole. Figures are (S, C + G, outcomes): the contrasts on the scale of their intervals, and then the means
again.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor


class Measure(NamedTuple):
    """The effect is a difference of the means' links. Unless the link is the identity, its exponential."""

    title: str
    link: Callable[[Tensor], Tensor]
    slope: Callable[[Tensor], Tensor]
    ceiling: float  # of a mean


MEASURES = {
    "difference": Measure("difference", lambda mean: mean, torch.ones_like, torch.inf),
    "ratio": Measure("ratio", torch.log, torch.reciprocal, torch.inf),
    "odds_ratio": Measure("odds ratio", torch.logit, lambda mean: 1 / (mean * (1 - mean)), 1.0),
}


class Slopes(NamedTuple):
    """Each figure's derivatives in its own population's means, (S, C + G, G, outcomes)."""

    own: Tensor  # in those of its outcome
    last: Tensor | None  # in those of the treatment, where there is an instrument

    def times(self, means: Tensor) -> Tensor:
        """From (..., S, G, K) to (..., S, C + G, outcomes)."""
        found = torch.einsum("srgo,...sgo->...sro", self.own, means[..., : self.own.shape[3]])
        if self.last is None:
            return found
        return found + torch.einsum("srgo,...sg->...sro", self.last, means[..., -1])

    def covariances(self, of_means: Tensor) -> Tensor:
        """Between the populations, (S, S, C + G, outcomes), from those of independent columns (Q, Q, K)."""
        populations, _, groups, outcomes = self.own.shape
        blocks = of_means.view(populations, groups, populations, groups, -1)
        found = torch.einsum("srgo,sgtho,trho->stro", self.own, blocks[..., :outcomes], self.own)
        if self.last is None:
            return found
        return found + torch.einsum("srgo,sgth,trho->stro", self.last, blocks[..., -1], self.last)

    def sheared(self, pilots: Tensor | None) -> "Slopes":
        """The same for columns from which `pilots` times the treatment has been taken."""
        return (
            self if pilots is None or self.last is None else Slopes(self.own, self.last + self.own * pilots)
        )


class Figures(NamedTuple):
    contrast: Tensor  # (C, G)
    measure: Measure
    least_first_stage: float | None  # None without an instrument

    def first_stage(self, means: Tensor) -> Tensor:
        return means[..., -1] @ self.contrast.T

    def __call__(self, means: Tensor) -> Tensor:
        """A LATE whose first stage is zero is NaN."""
        if self.least_first_stage is None:
            return torch.cat([self.contrast @ self.measure.link(means), means], -2)
        stage = self.first_stage(means)[..., None]
        means = means[..., :-1]
        defined = stage.abs() > self.least_first_stage
        return torch.cat([torch.where(defined, self.contrast @ means / stage, torch.nan), means], -2)

    def slopes(self, means: Tensor) -> Slopes:
        contrasts, groups = self.contrast.shape
        figures = self(means)
        identity = torch.eye(groups, dtype=means.dtype, device=means.device)[..., None]
        identity = identity.expand(len(means), -1, -1, figures.shape[2])
        if self.least_first_stage is None:
            own = self.contrast[..., None] * self.measure.slope(means)[:, None]
            return Slopes(torch.cat([own, identity], 1), None)
        own = (self.contrast / self.first_stage(means)[..., None])[..., None].expand(
            -1, -1, -1, figures.shape[2]
        )
        return Slopes(
            torch.cat([own, identity], 1), torch.cat([-own * figures[:, :contrasts, None], 0 * identity], 1)
        )
