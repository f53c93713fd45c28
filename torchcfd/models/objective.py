"""What the network minimises."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcfd.kernels import Kernel
from torchcfd.models.doses import factual
from torchcfd.models.network import Network
from torchcfd.nn import CFDLoss, CFDWeights
from torchcfd.nn.loss import loss_with
from torchcfd.nn.moments import Columns
from torchcfd.nn.rows import Rows
from torchcfd.nn.weights import solve_with

_SPARSITY = 4.0
_LEAST_ERROR = 1e-4  # of an outcome of variance one


class Labelled(NamedTuple):
    """Rows with their treatments and outcomes. In a batch, each tensor starts with the members, (K, n)."""

    inputs: Tensor
    group: Tensor  # a code, or a dose's encoding in a further dimension
    y: Tensor  # scaled
    weight: Tensor | None  # sampling weights

    def map(self, function: Callable[[Tensor], Tensor]) -> "Labelled":
        return Labelled._make(None if each is None else function(each) for each in self)


def weighted_mean(values: Tensor, weight: Tensor | None) -> Tensor:
    """Over the last dimension."""
    return values.mean(-1) if weight is None else (values * weight).sum(-1) / weight.sum(-1)


class Terms(NamedTuple):
    """Means over the members."""

    total: Tensor
    error: Tensor
    imbalance: Tensor  # what the weights leave


def means(outputs: Tensor, binary: bool) -> Tensor:
    return outputs.sigmoid() if binary else outputs


def row_errors(outputs: Tensor, group: Tensor, y: Tensor, binary: bool) -> Tensor:
    """Each row's squared error under the treatment that it received, or its deviance."""
    if binary and group.is_floating_point():  # a dose mixes the probabilities
        predicted = factual(outputs.float().sigmoid(), group).logit(1e-6)
    else:
        predicted = factual(outputs.float(), group)
    if binary:
        return 2 * nn.functional.binary_cross_entropy_with_logits(predicted, y.float(), reduction="none")
    return (predicted - y).square()


def normalised(embedding: Tensor) -> Tensor:
    """Scale to a total variance of one. Otherwise shrinking the embedding would remove the penalty."""
    embedding = embedding.float()
    return embedding * (embedding.var(-2, keepdim=True, correction=0).sum(-1, keepdim=True) + 1e-12).rsqrt()


class Objective(nn.Module):
    """log(error) + squared weighted mean residuals + penalty · the weighted CFD + a group lasso.

    The logarithm makes this a likelihood with the noise profiled out, so one penalty suits any noise.
    """

    def __init__(
        self, kernel: Kernel, weighted: bool, ridge: float, penalty: float, continuous: bool
    ) -> None:
        super().__init__()
        self.weights = CFDWeights(kernel, ridge=ridge, continuous=continuous) if weighted else None
        self.imbalance = CFDLoss(kernel, continuous=continuous)
        self.penalty = penalty

    def _balance(self, embedding: Tensor, z: Tensor, sampling: Tensor | None) -> tuple[Tensor | None, Tensor]:
        """Return the weights, and the imbalance that they leave. On a GPU only sampling weights wait."""
        may_wait = embedding.device.type == "cpu"
        weights = None
        if self.weights is not None:
            # Detached, or weight would move to the rows that are already predicted well.
            rows = Rows(embedding.detach(), z, sampling, None)
            solver = "auto" if may_wait or sampling is not None else "static"
            weights = solve_with(self.weights, rows, Columns(), solver=solver).weights
        rows = Rows(
            embedding if self.penalty else embedding.detach(),
            z,
            sampling if weights is None else weights,
            None,
        )
        return weights, loss_with(self.imbalance, rows, "auto" if may_wait else "static")

    def misfit(self, outputs: Tensor, batch: Labelled, weights: Tensor | None, binary: bool) -> Tensor:
        """Each member's error and bias, (K,). A group's weighted mean residual estimates its head's bias.

        Weighting each row's error instead would leave few rows that count, and fit their noise.
        """
        _, group, y, sampling = batch
        error = weighted_mean(row_errors(outputs, group, y, binary), sampling)
        error = error if binary else (error + _LEAST_ERROR).log()
        if weights is None:
            return error
        residuals = factual(means(outputs.float(), binary), group) - y
        if group.is_floating_point():  # for a dose, the biases are those of the curve's level and its slope
            biases = torch.stack([(weights * residuals * each).mean(1) for each in (1, group[..., -1])], 1)
        else:
            member = group[..., None] == torch.arange(outputs.shape[2], device=group.device)
            biases = ((weights * residuals)[..., None] * member).sum(1) / member.sum(1).clamp(min=1)
        variance = weighted_mean(residuals.detach().square(), sampling)
        return error + biases.square().sum(1) / (variance + _LEAST_ERROR)

    def forward(self, network: Network, batch: Labelled) -> Terms:
        """Each member has its own rows."""
        inputs, group, y, sampling = batch
        embedding, outputs = network(inputs)
        binary = network.shape.binary
        embedding = normalised(embedding)
        z = group
        if group.is_floating_point():  # the objective for a dose assumes columns of variance one
            embedding = embedding * embedding.shape[2] ** 0.5
            z = group[..., -1]
        weights, imbalance = self._balance(embedding, z, sampling)
        sparsity = (network.first.weight.square().sum(2) + 1e-12).sqrt().sum(1) / network.shape.rows**0.5
        total = self.misfit(outputs, batch, weights, binary) + _SPARSITY * sparsity + self.penalty * imbalance
        error = weighted_mean(row_errors(outputs.detach(), group, y, binary), sampling)
        return Terms(total.mean(), error.mean(), imbalance.mean())
