"""What the network minimises."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchcfd.kernels import Kernel
from torchcfd.models.doses import factual
from torchcfd.models.network import Network
from torchcfd.nn import CFDLoss, CFDWeights

_SPARSITY = 4.0
_LEAST_ERROR = 1e-4  # of an outcome of variance one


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

    def misfit(
        self, outputs: Tensor, group: Tensor, y: Tensor, weights: Tensor | None, binary: bool
    ) -> Tensor:
        """Each member's error and bias, (K,). A group's weighted mean residual estimates its head's bias.

        Weighting each row's error instead would leave few rows that count, and fit their noise.
        """
        error = row_errors(outputs, group, y, binary).mean(1)
        error = error if binary else (error + _LEAST_ERROR).log()
        if weights is None:
            return error
        residuals = factual(means(outputs.float(), binary), group) - y
        if group.is_floating_point():  # for a dose, the biases are those of the curve's level and its slope
            biases = torch.stack([(weights * residuals * each).mean(1) for each in (1, group[..., -1])], 1)
        else:
            member = group[..., None] == torch.arange(outputs.shape[2], device=group.device)
            biases = ((weights * residuals)[..., None] * member).sum(1) / member.sum(1).clamp(min=1)
        return error + biases.square().sum(1) / (residuals.detach().square().mean(1) + _LEAST_ERROR)

    def forward(self, network: Network, inputs: Tensor, group: Tensor, y: Tensor) -> Terms:
        """Each member has its own rows: `y` is (K, n), and so is `group` unless it encodes a dose."""
        embedding, outputs = network(inputs)
        binary = network.shape.binary
        embedding = normalised(embedding)
        z = group
        if group.is_floating_point():  # the objective for a dose assumes columns of variance one
            embedding = embedding * embedding.shape[2] ** 0.5
            z = group[..., -1]
        # Detached, or weight would move to the rows that are already predicted well.
        weights = None if self.weights is None else self.weights(embedding.detach(), z)
        imbalance = self.imbalance(embedding if self.penalty else embedding.detach(), z, weights)
        sparsity = (network.first.weight.square().sum(2) + 1e-12).sqrt().sum(1) / network.shape.rows**0.5
        total = (
            self.misfit(outputs, group, y, weights, binary) + _SPARSITY * sparsity + self.penalty * imbalance
        )
        return Terms(total.mean(), row_errors(outputs.detach(), group, y, binary).mean(), imbalance.mean())
