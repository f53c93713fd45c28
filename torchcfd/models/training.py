"""The training loop. Each member leaves out one fold, and those folds choose the step that is kept."""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchcfd.models.doses import strata
from torchcfd.models.network import Network
from torchcfd.models.objective import Labelled, Objective, row_errors, weighted_mean
from torchcfd.support.backpropagation import backward
from torchcfd.support.devices import cast
from torchcfd.support.progress import progress

_CHECKS = 20
_CHUNK_ENTRIES = 2**22


class Schedule(NamedTuple):
    steps: int
    batch_size: int
    learning_rate: float
    encoder_learning_rate: float


def in_chunks(
    function: Callable[[Tensor], Tensor], rows: Tensor, device: torch.device, dim: int = 0
) -> Tensor:
    size = max(16, min(2**13, _CHUNK_ENTRIES // max(1, rows[0].numel())))
    return torch.cat([function(each.to(device)) for each in rows.split(size)], dim)


def deal(group: Tensor, folds: int, generator: torch.Generator) -> Tensor:
    """Assign the rows to folds at random, stratified by group."""
    order = torch.randperm(len(group), generator=generator, device="cpu")
    order = order[group[order].argsort(stable=True)]
    return torch.empty_like(order).scatter_(0, order, torch.arange(len(order), device="cpu") % folds)


class _Batches:
    """Stratified batches for each member. Every group keeps its share of the rows, and has at least two."""

    def __init__(self, group: Tensor, fold: Tensor, members: int, size: int) -> None:
        counts = group.bincount()
        self.pools = [
            [((group == g) & (fold != member)).nonzero()[:, 0] for member in range(members)]
            for g in range(len(counts))
        ]
        self.quotas = [
            min(max(2, round(size * int(count) / len(group))), *map(len, pools))
            for count, pools in zip(counts, self.pools, strict=True)
        ]

    def draw(self, steps: int, generator: torch.Generator) -> Tensor:
        """(steps, K, rows), going through each pool in shuffled passes."""
        parts = []
        for pools, quota in zip(self.pools, self.quotas, strict=True):
            members = []
            for pool in pools:
                each = len(pool) // quota  # batches in a pass
                shape = math.ceil(steps / each), len(pool)
                orders = torch.rand(shape, generator=generator, dtype=torch.float32, device="cpu").argsort(1)
                members.append(pool[orders[:, : each * quota].reshape(-1, quota)[:steps]])
            parts.append(torch.stack(members, 1))
        return torch.cat(parts, 2)


@torch.no_grad()
def held_out(network: Network, inputs: Tensor, fold: Tensor) -> Tensor:
    """The outputs (n, G) of the member that left each row out. A row that none left out gets zeros."""
    members = network.shape.members
    device = network.centre.device
    sizes = [int((fold == member).sum()) for member in range(members)]
    rows = torch.stack(
        [(fold != member).byte().argsort(stable=True)[: max(sizes)] for member in range(members)]
    )
    network.eval()
    predictions = network.centre.new_zeros(len(fold), network.shape.groups)
    height = max(16, _CHUNK_ENTRIES // (members * inputs[0].numel()))
    outputs = torch.cat([network(inputs[part].to(device))[1] for part in rows.split(height, 1)], 1)
    for left_out, values, size in zip(rows, outputs, sizes, strict=True):
        predictions[left_out[:size].to(device)] = values[:size].to(predictions.dtype)
    return predictions


def _optimizer(network: Network, objective: Objective, schedule: Schedule) -> torch.optim.Optimizer:
    built_in = [each for name, each in network.named_parameters() if not name.startswith("encoders.")]
    parts = [{"params": built_in, "lr": schedule.learning_rate}]
    if network.tunes_encoder:
        parts.append({"params": list(network.encoders.parameters()), "lr": schedule.encoder_learning_rate})
    return torch.optim.Adam(parts, betas=(0.9, 0.99), fused=network.centre.device.type in ("cpu", "cuda"))


def _rate(share: float) -> float:
    """One cycle: up for a tenth of the steps, and down along a cosine."""
    return min(0.04 + 9.6 * share, (1 + math.cos(math.pi * share)) / 2)


def train(
    network: Network,
    objective: Objective,
    schedule: Schedule,
    data: Labelled,
    fold: Tensor,
    generator: torch.Generator,
) -> dict[str, list[float]]:
    """Leave the network at its best step, and return the history. All but the inputs are on the CPU."""
    device = network.centre.device
    members = network.shape.members
    steps = schedule.steps
    inputs, group, y, weight = data
    batches = _Batches(strata(group), fold, members, schedule.batch_size)
    optimizer = _optimizer(network, objective, schedule)
    cycle = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: _rate(step / steps))
    group = group.float() if group.is_floating_point() else group
    group = group.to(device)
    y = cast(y, device, torch.float32)
    weight = None if weight is None else cast(weight, device, torch.float32)
    scored = (fold < members).to(device)
    history: dict[str, list[float]] = {name: [] for name in ("step", "error", "imbalance", "held-out error")}
    ends = sorted({math.ceil(steps * (k + 1) / _CHECKS) for k in range(_CHECKS)})
    done = 0
    least = math.inf
    best = {}
    with progress("Training", steps, " steps") as bar:
        for end in ends:
            network.train()
            batch_terms = []
            for rows in batches.draw(end - done, generator).to(inputs.device):
                at = rows.to(device)
                batch = Labelled(
                    inputs[rows].to(device), group[at], y[at], None if weight is None else weight[at]
                )
                terms = objective(network, batch)
                backward(members * terms.total, optimizer)
                optimizer.step()
                cycle.step()
                batch_terms.append(torch.stack([terms.error, terms.imbalance]).detach())
                bar.update()
            errors = row_errors(held_out(network, inputs, fold), group, y, network.shape.binary)
            error = float(weighted_mean(errors[scored], None if weight is None else weight[scored]))
            objective.eval()  # this reports what its deferred checks have found
            done = end
            training_error, imbalance = torch.stack(batch_terms).mean(0).tolist()
            history["step"].append(end)
            history["error"].append(training_error)
            history["imbalance"].append(imbalance)
            history["held-out error"].append(error)
            if error < least:
                least = error
                best = copy.deepcopy(network.state_dict())
    if not best:
        raise ValueError(
            "Training gave no finite error. Lower learning_rate, and check the encoder's output."
        )
    network.load_state_dict(best)
    return history
