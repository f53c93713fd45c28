"""Training one candidate: Adam on a kernel, with a prior on its scales and early stopping."""

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchcfd.checks.rows import Observations
from torchcfd.kernels import Kernel
from torchcfd.kernels.base import Holder
from torchcfd.outcomes.process.balancing import balancing_kernel, covariate_importance, noise_ratio
from torchcfd.outcomes.process.basis import Basis
from torchcfd.outcomes.process.learning import ObservedRows
from torchcfd.outcomes.process.posterior import Process
from torchcfd.outcomes.process.regression import Scored, unexplained_share
from torchcfd.support.backpropagation import backward
from torchcfd.support.progress import progress
from torchcfd.tuning.groups import Group
from torchcfd.tuning.held_out import HeldOut
from torchcfd.tuning.likelihood import Likelihood

_LOG_RATE = 0.2  # for logarithms of scales, bandwidths, mixture weights and the ridge
_PRIOR_SPREAD = 1.5  # of such a logarithm around its first value
_SCORED_ROWS = 256
_CHECK_EVERY = 10
# Held-out scores are noisy, and flatten before the scales have settled. So a later step is preferred unless
# the variance that it explains falls short of the best step's by more than this share.
_NEAR_BEST = 0.02


@dataclass(frozen=True, eq=False)
class Trained:
    kernel: Kernel
    noise_ratio: float
    unexplained: float
    history: tuple[float, ...]
    steps: int  # the step at which the kernel was taken
    importance: dict[str, float] | None = None  # if it cannot be read from the kernel's distances


@dataclass(frozen=True, eq=False)
class _Checkpoint:
    unexplained: float
    step: int
    noise_ratio: float
    state: dict[str, Tensor]


def logarithms(kernel: Kernel) -> list[Tensor]:
    """The parameters that are logarithms of scales, bandwidths or mixture weights."""
    return [
        parameter
        for module in kernel.modules()
        if isinstance(module, Holder)
        for name, parameter in module.named_parameters(recurse=False)
        if name.startswith("log_") and parameter.requires_grad
    ]


def free_parameters(kernel: Kernel) -> list[Tensor]:
    """The other parameters, such as an encoder's weights. They have no prior, so they need early stopping."""
    known = {id(parameter) for parameter in logarithms(kernel)}
    return [each for each in kernel.parameters() if each.requires_grad and id(each) not in known]


def scoring_batch(group: Group, held: Group) -> Scored:
    """Return the rows on which kernels are compared: any held-out rows, and others to predict them from."""
    held = held.take(slice(_SCORED_ROWS))
    rest = group.take(slice(2 * _SCORED_ROWS - len(held)))
    return Scored(torch.cat([held.x, rest.x]), torch.cat([held.y, rest.y]), len(held) or len(rest))


def train(
    kernel: Kernel,
    objective: Likelihood | HeldOut,
    scored: list[Scored],
    steps: int,
    learning_rate: float,
    stop_early: bool,
    generator: torch.Generator,
) -> Trained:
    """Train `kernel` in place, and freeze it."""
    logs = logarithms(kernel)
    starts = [each.detach().clone() for each in logs]
    rates = _LOG_RATE, learning_rate
    parameters = [*logs, *objective.parameters()], free_parameters(kernel)
    optimizer = torch.optim.Adam([{"params": each} for each in parameters], betas=(0.8, 0.95))
    prior = 0.5 / _PRIOR_SPREAD**2 / sum(group.y.numel() for group in objective.groups)
    in_training = [
        module for module in kernel.modules() if module.training
    ]  # a frozen part stays in eval mode
    history: list[float] = []
    least = math.inf
    best = _Checkpoint(math.inf, 0, math.nan, kernel.state_dict())
    with progress("Tuning", steps, "step") as bar:
        for step in range(1, steps + 1):
            for rate, settings in zip(rates, optimizer.param_groups, strict=True):
                settings["lr"] = rate * (1 + math.cos(math.pi * (step - 1) / steps)) / 2
            for module in in_training:
                module.training = True
            loss = objective(kernel, generator)
            penalty = sum((now - start).square().sum() for now, start in zip(logs, starts, strict=True))
            if loss.requires_grad:  # among several kernels, one may have nothing to learn
                backward(loss + prior * penalty, optimizer)
                check_gradients(kernel, step)
                optimizer.step()
            history.append(loss.item())
            if step == steps or (stop_early and step % _CHECK_EVERY == 0):
                score = unexplained_share(kernel.eval(), scored, objective.backend)
                least = min(least, score)
                if score <= least + _NEAR_BEST * max(1 - least, 0):
                    best = _Checkpoint(
                        score, step, objective.noise_ratio(), copy.deepcopy(kernel.state_dict())
                    )
            bar.update()
    kernel.load_state_dict(best.state)
    kernel.zero_grad()
    return Trained(
        kernel.requires_grad_(False), best.noise_ratio, best.unexplained, tuple(history), best.step
    )


def check_gradients(kernel: Kernel, step: int) -> None:
    for name, parameter in kernel.named_parameters():
        if parameter.grad is not None and not parameter.grad.isfinite().all():
            raise ValueError(
                f"The gradient of {name} is NaN or infinite at step {step} of training. Lower learning_rate, "
                "or put the columns of x on a common scale."
            )


@torch.no_grad()
def train_process(
    rows: Observations, names: Sequence[str], scored: list[Scored], seed: int, backend: str
) -> Trained:
    """The kernel of `estimate`'s process, learned from all the rows at once. `names` are the columns'."""
    present, group = rows.z.unique(return_inverse=True)
    observed = ObservedRows(rows.x.double(), group, len(present), None, backend)
    basis = Basis.of(rows.x)
    processes = [Process.learn(observed, basis, column, seed) for column in rows.values.T]
    kernel = balancing_kernel(processes)
    history = max((each.history for each in processes), key=len)
    score = unexplained_share(kernel, scored, backend)
    fits = [(process, observed, y) for process, y in zip(processes, rows.values.T, strict=False)]
    importance = covariate_importance(fits, names)
    return Trained(kernel, noise_ratio(processes, group), score, history, len(history), importance)
