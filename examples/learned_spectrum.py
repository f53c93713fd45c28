"""A density over frequencies, learned from the outcome.

    python examples/learned_spectrum.py [--quick]

Treatment and outcome both follow a cycle in the first of four columns. The built-in kernels put nearly all
their spectral mass at lower frequencies, so their weights leave the cycle unbalanced. A normal density with a
learned centre and spread moves to higher frequencies in that column, and toward zero in the others.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.distributions import Independent, Normal

import torchcfd
from torchcfd import kernels

COLUMNS = 4
FREQUENCY = 5.0
EFFECT = 1.0


def simulate(rows, seed):
    random = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, COLUMNS, generator=random)
    cycle = (FREQUENCY * x[:, 0]).sin()
    z = (torch.rand(rows, generator=random) < (1.2 * cycle).sigmoid()).long()
    return x, z, cycle + EFFECT * z + 0.3 * torch.randn(rows, generator=random)


class Density(nn.Module):
    """A module whose forward returns a distribution is all that Spectral needs."""

    def __init__(self):
        super().__init__()
        self.centre = nn.Parameter(torch.full((COLUMNS,), 0.5))  # zero is a stationary point
        self.log_spread = nn.Parameter(torch.full((COLUMNS,), 0.7))  # start broad: gradients are local

    def forward(self):
        return Independent(Normal(self.centre, self.log_spread.exp()), 1)


def main(quick=False):
    errors = {"gaussian": [], "energy": [], "learned": []}
    for seed in range(1 if quick else 10):
        x, z, y = simulate(600, seed)
        start = kernels.Spectral(Density(), num_frequencies=256, bandwidth=1.0)
        options = {"learning_rate": 0.2, "steps": 60 if quick else 150, "batch_size": 128}
        tuning = torchcfd.tune(x, z, y, kernels=start, seed=seed, **options)
        layers = torchcfd.CFDWeights("gaussian"), torchcfd.CFDWeights("energy"), tuning.method
        for values, layer in zip(errors.values(), layers, strict=True):
            values.append(torchcfd.estimate_effect(x, z, y, method=layer, inference=None).estimate - EFFECT)

    typical = ", ".join(f"{each:.2f}" for each in tuning.kernel.frequencies(COLUMNS).abs().mean(0))
    print(f"The cycle's frequency is {FREQUENCY}. The last density's mean frequencies are {typical}.")
    print("Root mean squared error of the ATE")
    rmse = {name: float(torch.tensor(values).square().mean().sqrt()) for name, values in errors.items()}
    for name, value in rmse.items():
        print(f"  {name:<10}{value:.3f}")

    figure, (spectrum, scatter) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    for label, kernel in ("before", start), ("learned", tuning.kernel):
        drawn = kernel.frequencies(COLUMNS)[:, 0].detach().abs()
        spectrum.hist(drawn, bins=40, range=(0, 10), density=True, alpha=0.6, label=label)
    spectrum.axvline(FREQUENCY, color="black", linestyle=":", label="the cycle")
    spectrum.set(xlabel="frequency along the first column", ylabel="density")
    spectrum.legend()
    scatter.axhline(0, color="grey")
    scatter.plot(list(errors), list(errors.values()), "o", color="tab:blue", alpha=0.6)
    scatter.set(ylabel="error of the ATE")
    figure.savefig("learned_spectrum.png")
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one sample and a short training")
    main(parser.parse_args().quick)
