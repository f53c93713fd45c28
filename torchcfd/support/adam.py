"""Adam's directions. ``torch.optim`` would import the compiler, which takes longer than a small fit."""

import torch
from torch import Tensor


class Adam:
    """For one tensor of parameters. The caller multiplies each direction by its learning rate."""

    def __init__(self, like: Tensor, momentum: float, memory: float, floor: float) -> None:
        self.momentum = momentum
        self.memory = memory
        self.floor = floor
        self.mean = torch.zeros_like(like)
        self.square = torch.zeros_like(like)
        self.steps = 0

    def direction(self, gradient: Tensor) -> Tensor:
        self.steps += 1
        self.mean = self.mean.lerp(gradient, 1 - self.momentum)
        self.square = self.square.lerp(gradient.square(), 1 - self.memory)
        size = (self.square / (1 - self.memory**self.steps)).sqrt()
        return self.mean / (1 - self.momentum**self.steps) / (size + self.floor)
