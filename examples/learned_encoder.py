"""A kernel and an encoder learned through the solver.

    python examples/learned_encoder.py [--quick]

Three of 30 columns are confounders. They act through a product and a square, so the groups' means are already
equal. A fixed kernel spends its effort on the 27 columns of noise. Here the kernel has a scale for each
column, followed by a small network. Both are trained on a held-out error, whose gradient passes through
CFDWeights.
"""

import argparse

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchcfd
from torchcfd import kernels

COLUMNS = 30
EFFECT = 1.0
STEPS = 100


def simulate(rows, seed):
    random = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, COLUMNS, generator=random)
    confounder = x[:, 0] * x[:, 1] + 0.5 * (x[:, 2].square() - 1)
    z = (torch.rand(rows, generator=random) < (1.5 * confounder.tanh()).sigmoid()).long()
    return x, z, confounder + EFFECT * z + 0.5 * torch.randn(rows, generator=random)


def learn(x, z, y, seed, steps=STEPS):
    torch.manual_seed(seed)
    encoder = nn.Sequential(nn.Linear(x.shape[1], 32), nn.SiLU(), nn.Linear(32, 4))
    # The first summand lets the scales learn from the first step, while the encoder is still random.
    kernel = kernels.Sum("energy", kernels.Encoded("energy", encoder), learnable=True)
    options = {"objective": "held_out", "learn_scales": True, "steps": steps, "seed": seed}
    return torchcfd.tune(x, z, y, kernels=kernel, **options)


def error(weights, z, y):
    return float((weights * y)[z == 1].mean() - (weights * y)[z == 0].mean()) - EFFECT


def main(quick=False):
    errors = {"unweighted": [], "fixed kernel": [], "learned": []}
    for seed in range(1 if quick else 5):
        x, z, y = simulate(1000, seed)
        tuning = learn(x, z, y, seed, steps=40 if quick else STEPS)
        errors["unweighted"].append(error(torch.ones_like(y), z, y))
        errors["fixed kernel"].append(error(torchcfd.cfd_weights(x, z), z, y))
        errors["learned"].append(error(tuning.method(x, z), z, y))

    print(tuning, "\n\nRoot mean squared error of the ATE", sep="")
    rmse = {name: float(torch.tensor(values).square().mean().sqrt()) for name, values in errors.items()}
    for name, value in rmse.items():
        print(f"  {name:<14}{value:.3f}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
    left.bar(range(COLUMNS), [tuning.importance[f"x{column}"] for column in range(COLUMNS)])
    left.set(xlabel="column", ylabel="share of the learned distance")
    right.plot(list(errors), list(errors.values()), "o", color="tab:blue", alpha=0.6)
    right.axhline(0, color="grey")
    right.set(ylabel="error of the ATE")
    figure.savefig("learned_encoder.png")
    return rmse


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one sample and a short training")
    main(parser.parse_args().quick)
