"""The layer in training: forward and backward, with the energy kernel."""

import functools

import psutil
import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import peers
from benchmarks.speed.measure import duration, error, in_turns
from benchmarks.speed.tables import taking_turns


def embeddings(*shape, device, width=16, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(*shape, width, generator=generator)
    return x.to(device), (torch.rand(*shape, generator=generator) < x[..., 0].sigmoid()).long().to(device)


def step(weigh, x, z):
    x = x.clone().requires_grad_()
    weights = weigh(x, z)
    return weights.detach(), torch.autograd.grad(weights.square().sum(), x)[0]


def _measure(batch, n, width, device):
    x, z = embeddings(batch, n, width=width, device=device)
    layer = torchcfd.CFDWeights()
    calls = [functools.partial(step, weigh, x, z) for weigh in (layer, *peers.LAYERS.values())]
    (ours, weights_and_gradient), *others = in_turns(calls, 3, [15] + [1] * len(peers.LAYERS))
    row = {"batch × rows × width": f"{batch} × {n} × {width}", "torchcfd": duration(ours)}
    apart = []
    for name, (theirs, expected) in zip(peers.LAYERS, others, strict=True):
        row[name] = f"{duration(theirs)}, {theirs / ours:.0f}×"
        apart += map(error, weights_and_gradient, expected)
    return row | {"weights and gradients differ by": f"{max(apart):.0e}"}


def against_peers(options):
    shapes = [(1, n, width) for n in (64, 128, 256, 512) for width in (16, 768)] + [
        (64, 128, 16),
        (32, 256, 16),
    ]
    print_table([_measure(*shape, options.device) for shape in ([(4, 32, 16)] if options.quick else shapes)])


def with_options(options):
    n = 64 if options.quick else 256
    x, z = embeddings(n, width=4 if options.quick else 20, device=options.device)
    other = embeddings(n, width=x.shape[1], device=options.device, seed=1)[0]
    layer = torchcfd.CFDWeights()
    calls = {
        "plain": layer,
        "a mask": functools.partial(layer, mask=other[:, 0] < 1.5),
        "a target of as many rows": functools.partial(layer, target=other),
        "moments=1": torchcfd.CFDWeights(moments=1),
        "the same, within 0.01": torchcfd.CFDWeights(moments=1, moment_tolerance=0.01),
        "sampling weights": functools.partial(layer, sample_weight=(other[:, 0] / 2).exp()),
    }
    steps = [functools.partial(step, weigh, x, z) for weigh in calls.values()]
    times = [seconds for seconds, _ in in_turns(steps, 1 if options.quick else 20, 5)]
    print_table(
        [
            {"call": name, "time": duration(seconds), "÷ plain": f"{seconds / times[0]:.2f}"}
            for name, seconds in zip(calls, times, strict=True)
        ]
    )


def fixed_cost(options):
    """A step on so few rows that the arithmetic takes no time."""
    with taking_turns(options.baseline) as race:
        x, z = embeddings(8, device=options.device)
        rows = []
        for kernel in ("energy", "gaussian"):
            times = [
                each[0] for each in race("solve", x, z, kernel, True, repeats=3 if options.quick else 60)
            ]
            rows.append(
                {"kernel": kernel} | dict(zip(("torchcfd", "baseline"), map(duration, times), strict=False))
            )
    print_table(rows)


def training(options):
    encoder = torch.nn.Linear(16, 16).to(options.device)
    layer = torchcfd.CFDWeights("gaussian")
    loss = torchcfd.CFDLoss()
    optimiser = torch.optim.Adam(encoder.parameters())
    row = {"": "memory, MB"}
    steps = 20 if options.quick else 1000
    for number in range(1, steps + 1):
        x, z = embeddings(4, 128, device=options.device, seed=number)
        embedding = encoder(x)
        weights = layer(embedding, z)
        optimiser.zero_grad()
        (weights.square().mean() + loss(embedding, z, weights).mean()).backward()
        optimiser.step()
        if number in (steps // 10, steps // 2, steps):
            on_gpu = torch.cuda.memory_allocated() if torch.cuda.is_initialized() else 0
            row[f"step {number:,}"] = f"{(psutil.Process().memory_info().rss + on_gpu) / 1e6:.1f}"
    print_table([row])
