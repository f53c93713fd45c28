"""Test accuracy over the last five epochs, under each fault and each way to train.

    python -m benchmarks.reweighting accuracy [--tasks fashion text] [--faults next] [--seeds 3]

"loss-alone" matches the batch to the trusted rows on the loss, as Dynamic Importance Weighting does. The
oracle drops the wrong labels, or weights the rows by their true chances. "trusted" trains on the trusted
rows alone, for as many steps. Finished runs are kept, so a second call resumes.
"""

import itertools

import numpy as np
import torch
from torch.nn import functional

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.reweighting.tasks import FAULTS, TASKS

METHODS = ["plain", "trusted", "loss-alone", "ours", "oracle"]
BATCH = 256
TRUSTED_BATCH = 128
_WARM_UP = 50
_SCORED_EPOCHS = 5


def _loss(method, network, batch, oracle, trusted, criterion, step):
    logits = network(batch.x)
    losses = functional.cross_entropy(logits, batch.y, reduction="none")
    if method not in ("ours", "loss-alone"):
        return (losses * oracle).mean() if method == "oracle" else losses.mean()
    with torch.no_grad():
        trusted_logits = network(trusted.x)
    if method == "ours":
        return criterion(logits, batch.y, trusted_logits, trusted.y)
    target = functional.cross_entropy(trusted_logits, trusted.y, reduction="none")[:, None]
    weights = torchcfd.cfd_weights(losses.detach()[:, None], target=target) if step > _WARM_UP else 1
    return (weights * losses).mean()


def measure(task_name, fault, method, epochs, seed):
    task = TASKS[task_name]
    training, test = task.data()
    random = torch.Generator().manual_seed(seed)
    order = torch.randperm(len(training.y), generator=random)
    trusted = training.take(order[: task.trusted])
    rows, oracle = FAULTS[fault](training.take(order[task.trusted :]), random)
    rows = rows.take(slice(task.rows))

    torch.manual_seed(seed)
    network = task.network(rows.x[0].numel(), int(training.y.max()) + 1)
    optimizer = torch.optim.AdamW(
        network.parameters(), task.learning_rate, weight_decay=task.weight_decay, fused=True
    )
    steps = len(rows.y) // BATCH
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs * steps)
    criterion = torchcfd.ReweightedLoss()
    accuracies = []
    for epoch in range(epochs):
        batches = torch.randperm(len(rows.y))[: steps * BATCH].split(BATCH)
        for step, places in enumerate(batches, epoch * steps):
            some = trusted.take(torch.randperm(task.trusted)[:TRUSTED_BATCH])
            batch = some if method == "trusted" else rows.take(places)
            optimizer.zero_grad()
            _loss(method, network, batch, oracle[places], some, criterion, step).backward()
            optimizer.step()
            if task.anneals:
                schedule.step()
        if epoch >= epochs - _SCORED_EPOCHS:
            with torch.no_grad():
                predicted = torch.cat([network(part).argmax(1) for part in test.x.split(500)])
            accuracies.append(100 * float((predicted == test.y).float().mean()))
    return {"accuracy": np.mean(accuracies)}


def add_arguments(parser):
    parser.add_argument("--tasks", nargs="+", choices=list(TASKS), default=["fashion"])
    parser.add_argument("--faults", nargs="+", choices=list(FAULTS), default=list(FAULTS))
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--epochs", type=int, help="by default, the task's own")
    parser.add_argument("--seeds", type=int, default=3)


def main(options):
    records = Records(RESULTS / "reweighting.jsonl")
    lines = []
    for task, fault in itertools.product(options.tasks, options.faults):
        epochs = options.epochs or TASKS[task].epochs
        accuracies = {
            method: records.runs((task, fault, method, epochs), options.seeds, measure)["accuracy"]
            for method in options.methods
            if fault != "clean" or method != "oracle"
        }
        cells = {
            method: mean_and_error(accuracies[method]) if method in accuracies else ""
            for method in options.methods
        }
        closed = ""
        if {"plain", "ours", "oracle"} <= set(accuracies):
            plain, ours, oracle = (accuracies[method].mean() for method in ("plain", "ours", "oracle"))
            closed = f"{100 * (ours - plain) / (oracle - plain):.0f}"
        lines.append({"task": task, "fault": fault} | cells | {"gap closed, %": closed})
    print_table(lines)
