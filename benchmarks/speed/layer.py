"""The layer in training: forward and backward, with the energy kernel on embeddings of width 16."""

import psutil
import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed import peers
from benchmarks.speed.measure import duration, error, timed


def embeddings(*shape, device, seed=0):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randn(*shape, 16, generator=generator)
    return x.to(device), (torch.rand(*shape, generator=generator) < x[..., 0].sigmoid()).long().to(device)


def step(weigh, x, z):
    x = x.clone().requires_grad_()
    weights = weigh(x, z)
    return weights.detach(), torch.autograd.grad(weights.square().sum(), x)[0]


def _measure(shape, device):
    x, z = embeddings(*shape, device=device)
    layer = torchcfd.CFDWeights()
    ours, found = timed(lambda: step(layer, x, z), 20)
    theirs, expected = timed(lambda: step(peers.by_qpth, x, z), 3)
    return {
        "batch × rows": f"{shape[0]} × {shape[1]}",
        "torchcfd": duration(ours),
        "qpth": f"{duration(theirs)}, {theirs / ours:.0f}×",
        "weights differ by": f"{error(found[0], expected[0]):.0e}",
        "gradients differ by": f"{error(found[1], expected[1]):.0e}",
    }


def against_qpth(options):
    print_table(
        [
            _measure(shape, options.device)
            for shape in ([(4, 32)] if options.quick else [(64, 128), (32, 256)])
        ]
    )


def training(options):
    encoder = torch.nn.Linear(16, 16).to(options.device)
    layer, loss = torchcfd.CFDWeights("gaussian"), torchcfd.CFDLoss()
    optimiser, row = torch.optim.Adam(encoder.parameters()), {"": "memory, MB"}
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
