"""The derivatives of an estimand's figures in the means, for the delta method."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.support.backpropagation import gradients
from torchcfd.support.records import storable


def by_outcome(values: Tensor, outcomes: int, has_uptake: bool) -> Tensor:
    """Arrange values of the responses (..., K) as (..., O, J), with those that each outcome needs."""
    if not has_uptake:
        return values.unflatten(-1, (-1, outcomes)).mT
    of_outcomes = values[..., :-1].unflatten(-1, (-1, outcomes)).mT
    return torch.cat([of_outcomes, values[..., None, -1:].expand(*of_outcomes.shape[:-1], 1)], -1)


def jacobian(function: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
    """The derivatives (..., F, N) of a function from (..., N) to (..., F) that treats the batch alike.

    A backward pass is linear in its cotangent. Differentiating it in that gives one column of the Jacobian,
    and N copies of the batch give all the columns at once. A curve has many more figures than inputs.
    """
    count = inputs.shape[-1]
    with torch.inference_mode(False), torch.enable_grad():
        copies = inputs.detach().clone().expand(count, *inputs.shape).clone().requires_grad_()
        outputs = function(copies)
        cotangent = torch.zeros_like(outputs, requires_grad=True)
        (pulled,) = gradients((outputs * cotangent).sum(), [copies], create_graph=True)
        (columns,) = gradients(pulled.diagonal(dim1=0, dim2=-1).sum(), [cotangent])
    return columns.movedim(0, -1)


@storable("slopes")
class Slopes(NamedTuple):
    """Each figure's derivatives in the means of its own population and outcome."""

    values: Tensor  # (S, F, O, G, J)
    has_uptake: bool

    def _by_outcome(self, values: Tensor) -> Tensor:
        return by_outcome(values, self.values.shape[2], self.has_uptake)

    def times(self, changes: Tensor) -> Tensor:
        """Take changes in the means (..., S, G, K) to those in the figures (..., S, F, O)."""
        return torch.einsum("sfogj,...sgoj->...sfo", self.values, self._by_outcome(changes))

    def covariances(self, of_means: Tensor) -> Tensor:
        """Take covariances (S × G, S × G, K) of independent responses to the figures' own, (S, S, F, O)."""
        populations, _, _, width, _ = self.values.shape
        blocks = self._by_outcome(of_means.reshape(populations, width, populations, width, -1))
        return torch.einsum("sfogj,sgthoj,tfohj->stfo", self.values, blocks, self.values)

    def variances(self, of_means: Tensor) -> Tensor:
        """The same within each of S separate populations: from (S, G, G, K) to (S, F, O)."""
        return torch.einsum("sfogj,sghoj,sfohj->sfo", self.values, self._by_outcome(of_means), self.values)

    def net_of_uptake(self, initial_effects: Tensor | None) -> "Slopes":
        """The slopes in responses from which `initial_effects` (K − 1,) times the uptake has been taken."""
        if initial_effects is None:
            return self
        effects = by_outcome(initial_effects, self.values.shape[2], False)[:, None]
        of_outcomes = self.values[..., :-1]
        of_uptake = self.values[..., -1:] + (of_outcomes * effects).sum(-1, keepdim=True)
        return Slopes(torch.cat([of_outcomes, of_uptake], -1), True)

    def take(self, populations: slice, figures: slice, outcomes: slice = slice(None)) -> "Slopes":
        return Slopes(self.values[populations, figures, outcomes], self.has_uptake)
