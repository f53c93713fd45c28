"""What `tune` is asked to learn, and from which rows."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchcfd.checks.arguments import as_count, check_range, check_whole_sample, find_focal
from torchcfd.checks.rows import Observations
from torchcfd.kernels import Energy, Kernel, as_kernel
from torchcfd.nn import CFDWeights
from torchcfd.outcomes.process.learning import ObservedRows, thinned
from torchcfd.support.randomness import shuffled
from torchcfd.support.words import choose
from torchcfd.tuning.groups import LEAST_ROWS
from torchcfd.tuning.kernels import has_parameters

PROCESS = "process"


BATCH_SIZE = {"likelihood": 256, "held_out": 32}


@dataclass
class Plan:
    """The options of `tune`, checked."""

    method: CFDWeights
    objective: str
    kernels: Any
    learn_scales: bool | None
    learn_ridge: bool
    untuned_share: float
    steps: int | None
    batch_size: int | None
    learning_rate: float
    validation: float | None
    seed: int

    def __post_init__(self) -> None:
        method = self.method
        scales = self.learn_scales
        if not isinstance(method, CFDWeights):
            raise TypeError(
                f"method must be a CFDWeights layer, such as CFDWeights('gaussian'); got {method!r}."
            )
        check_whole_sample(method)
        choose("objective", self.objective, BATCH_SIZE)
        choose("learn_scales", scales, (None, True, False))
        choose("learn_ridge", self.learn_ridge, (True, False))
        check_range("untuned_share", self.untuned_share, 1)
        check_range("learning_rate", self.learning_rate, math.inf)
        check_range("validation", self.validation or 0, 0.5)
        self.steps = None if self.steps is None else as_count("steps", self.steps, 1)
        size = BATCH_SIZE[self.objective] if self.batch_size is None else self.batch_size
        self.size = as_count("batch_size", size, LEAST_ROWS)
        self.ridge = method.ridge.detach().abs().item() if isinstance(method.ridge, Tensor) else method.ridge
        self.candidates, self.with_process = read_kernels(self.kernels, method.kernel, scales is not False)
        learnable = {name: has_parameters(each) for name, each in self.candidates.items()}
        self.scaled = {name: not learnable[name] if scales is None else scales for name in learnable}
        learns_kernel = self.with_process or any(self.scaled.values()) or any(learnable.values())
        if not (learns_kernel or self.learn_ridge or len(self.candidates) > 1):
            raise ValueError(
                "There is nothing to learn: the kernel has no parameters, and learn_scales and learn_ridge "
                "are False."
            )


def rows_to_learn_from(rows: Observations, generator: torch.Generator) -> Observations:
    """Detach and shuffle the rows. Drop those of zero sampling weight, and subsample the light ones."""
    rows = rows if rows.sample_weight is None else rows.take(rows.sample_weight > 0)
    labels, group = rows.z.unique(return_inverse=True)
    order = shuffled(len(rows.x), rows.x.device, generator)
    relative = ObservedRows(rows.x, group, len(labels), rows.sample_weight, "auto").relative_weights()
    order = order if relative is None else order[thinned(relative.detach()[order])]
    return Observations(rows.x.detach(), rows.z, rows.values.detach(), None, None).take(order)


def default_kernels(given: Kernel, learns_scales: bool) -> list[Any]:
    """Add the Laplacian kernel to the default one, since it is much better where columns act additively."""
    is_default = type(given) is Energy and given.bandwidth is None
    return [given, "laplacian"] if is_default and learns_scales else [given]


def read_kernels(kernels: Any, given: Kernel, learns_scales: bool) -> tuple[dict[str, Kernel], bool]:
    """Return the candidate kernels by name, and whether "process" is among them.

    A kernel is named after its class, with a number where several share a class.
    """
    kernels = default_kernels(given, learns_scales) if kernels is None else kernels
    listed = list(kernels) if isinstance(kernels, list | tuple) else [kernels]
    if not listed:
        raise ValueError("kernels is empty. Give at least one, such as ['energy', 'gaussian'].")
    modules = [as_kernel(each) for each in listed if each != PROCESS]
    names = [type(each).__name__.lower() for each in modules]
    return {
        name if names.count(name) == 1 else f"{name} {names[: place + 1].count(name)}": module
        for place, (name, module) in enumerate(zip(names, modules, strict=True))
    }, PROCESS in listed


def weighted_groups(method: CFDWeights, labels: list[int]) -> tuple[list[int], int]:
    """Return the labels of the groups that are weighted, and in how many CFD terms each appears."""
    if method.estimand == "ate":
        return labels, len(labels) if method.three_way else 1
    if len(labels) < 2:
        raise ValueError(
            f"estimand={method.estimand!r} needs a focal group and another, but z has one level."
        )
    return [label for label in labels if label != labels[find_focal(method, labels)]], 1
