"""Hundreds of small studies, weighted in one batched call, on a GPU if there is one.

    python examples/many_studies.py [--quick]

Each study has its own size, its own confounding and its own effect. They are padded to one length, and a mask
marks the rows that are real. The baselines are the unweighted difference, and a loop over the studies.
"""

import argparse
import time

import matplotlib.pyplot as plt
import torch

import torchcfd

LONGEST = 160


def simulate(studies, device):
    random = torch.Generator().manual_seed(0)
    sizes = torch.randint(60, LONGEST + 1, (studies, 1), generator=random)
    effects = 1 + 0.5 * torch.randn(studies, generator=random)
    x = torch.randn(studies, LONGEST, 4, generator=random)
    risk = (x * torch.rand(studies, 1, 4, generator=random)).sum(2)
    z = (torch.rand(risk.shape, generator=random) < (0.7 * risk).sigmoid()).long()
    y = risk + effects[:, None] * z + 0.5 * torch.randn(risk.shape, generator=random)
    return [each.to(device) for each in (x, z, y, torch.arange(LONGEST) < sizes, effects)]


def difference(weights, z, y):
    treated = weights * z
    control = weights * (1 - z)
    return (treated * y).sum(1) / treated.sum(1) - (control * y).sum(1) / control.sum(1)


def timed(function):
    start = time.perf_counter()
    result = function().cpu()  # which waits for a GPU
    return result, time.perf_counter() - start


def main(quick=False):
    device = "cuda" if torch.cuda.is_available() else "cpu"
    x, z, y, mask, effects = simulate(100 if quick else 800, device)
    layer = torchcfd.CFDWeights()
    layer(x[:2], z[:2], mask=mask[:2])  # so that neither timing pays for a first call

    def one_by_one():
        return torch.cat([layer(x[study, rows], z[study, rows]) for study, rows in enumerate(mask)])

    weights, batched_seconds = timed(lambda: layer(x, z, mask=mask))
    looped, looped_seconds = timed(one_by_one)
    z = z.cpu()
    y = y.cpu()
    mask = mask.cpu()
    effects = effects.cpu()
    print(f"{len(x)} studies on {device}: one call {batched_seconds:.2f} s, a loop {looped_seconds:.2f} s.")
    print(f"The two sets of weights differ by at most {(weights[mask] - looped).abs().max():.1e}.")

    estimates = {"unweighted": difference(mask.float(), z, y), "weighted": difference(weights, z, y)}
    rmse = {name: float((values - effects).square().mean().sqrt()) for name, values in estimates.items()}
    figure, axes = plt.subplots(figsize=(5, 5), layout="constrained")
    for name, values in estimates.items():
        print(f"Root mean squared error, {name}: {rmse[name]:.3f}")
        axes.scatter(effects, values, s=8, alpha=0.6, label=name)
    axes.axline((0, 0), slope=1, color="grey")
    axes.set(xlabel="the study's true effect", ylabel="estimate")
    axes.legend()
    figure.savefig("many_studies.png")
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="100 studies")
    main(parser.parse_args().quick)
