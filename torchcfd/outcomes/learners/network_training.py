"""Adam for a batch of small networks: in C++ on a CPU, and otherwise in tensor operations."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchcfd.operators.backends import native
from torchcfd.outcomes.learners.task import Task
from torchcfd.support.adam import Adam
from torchcfd.support.backpropagation import gradients

_LINKS = "identity", "logit", "log"  # as `Link` in csrc/api.h


class Steps(NamedTuple):
    rows: np.ndarray  # (steps, fits, batch)
    rates: np.ndarray  # (steps,)
    # (steps, fits). The identity link multiplies them by the loss: the less noise, the less a prior counts.
    penalties: np.ndarray


def forward(layers: list[Tensor], values: Tensor) -> Tensor:
    """From (fits, m, d) to the linear predictors (fits, m). A layer's last row holds its biases."""
    for depth, layer in enumerate(layers):
        values = torch.baddbmm(layer[:, -1:], values, layer[:, :-1])
        if 0 < depth < len(layers) - 1:
            values = torch.nn.functional.silu(values)
    return values[..., 0]


def _losses(link: str, predictor: Tensor, y: Tensor) -> Tensor:
    if link == "logit":
        return torch.nn.functional.softplus(predictor) - y * predictor
    if link == "log":
        return predictor.clamp(max=20).exp() - y * predictor
    return (predictor - y).square() / 2


class Trainer:
    """Each fit's layers lie in one row of `vectors`. `decays` holds each layer's part in the penalty."""

    def __init__(
        self, task: Task, layers: list[Tensor], decays: Sequence[float], device: torch.device
    ) -> None:
        self.link = task.likelihood.link
        self.shapes = [layer.shape[1:] for layer in layers]
        self.vectors = torch.cat([layer.flatten(1) for layer in layers], 1).to(device)
        self.columns = self.vectors.new_tensor(task.columns).contiguous()
        self.y = self.vectors.new_tensor(task.y)
        self.weights = torch.ones_like(self.y) if task.weights is None else self.y.new_tensor(task.weights)
        self.decays = torch.zeros_like(self.vectors[:1])
        for layer, decay in zip(self.layers(self.decays), decays, strict=True):
            layer[:, :-1] = decay
        self.adam = Adam(self.vectors, 0.9, 0.99, 1e-8)
        self.best_vectors = self.vectors.clone()
        self.best_losses = torch.full_like(self.vectors[:, 0], torch.inf)

    def layers(self, vectors: Tensor) -> list[Tensor]:
        parts = vectors.split([shape.numel() for shape in self.shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def losses(self, vectors: Tensor, rows: Tensor) -> Tensor:
        """Each fit's mean loss on its own rows (fits, m)."""
        predictor = forward(self.layers(vectors), self.columns[rows])
        return (_losses(self.link, predictor, self.y[rows]) * self.weights[rows]).mean(1)

    def train(self, steps: Steps) -> None:
        if self.vectors.device.type == "cpu" and native.KERNELS is not None:
            self.train_natively(steps)
        else:
            self.train_by_tensors(steps)

    def train_natively(self, steps: Steps) -> None:
        adam = self.adam
        widths = np.array([self.columns.shape[1], *(outputs for _, outputs in self.shapes)], np.int64)
        model = widths, _LINKS.index(self.link), self.columns, self.y, self.weights, self.decays[0]
        schedule = np.ascontiguousarray(steps.rows, np.int64), steps.rates, steps.penalties
        optimiser = adam.momentum, adam.memory, adam.floor, adam.steps, adam.mean, adam.square
        native.call("train_networks", *model, *schedule, *optimiser, self.vectors)
        adam.steps += len(steps.rates)

    def train_by_tensors(self, steps: Steps) -> None:
        batches = torch.tensor(steps.rows, device=self.vectors.device)
        schedule = batches, steps.rates.tolist(), self.vectors.new_tensor(steps.penalties)
        for rows, rate, penalties in zip(*schedule, strict=True):
            with torch.enable_grad():
                leaf = self.vectors.detach().requires_grad_()
                losses = self.losses(leaf, rows)
                (gradient,) = gradients(losses.sum(), [leaf])
            if self.link == "identity":
                penalties = penalties * losses.detach()
            gradient = gradient + penalties[:, None] * self.decays * self.vectors
            self.vectors = self.vectors - rate * self.adam.direction(gradient)

    def keep_best(self, rows: Tensor) -> None:
        losses = self.losses(self.vectors, rows)
        self.best_vectors = torch.where((losses < self.best_losses)[:, None], self.vectors, self.best_vectors)
        self.best_losses = torch.fmin(losses, self.best_losses)
