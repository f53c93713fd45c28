"""A counterfactual regression network with CFDWeights and CFDLoss on its embedding.

    python examples/counterfactual_regression.py [--quick]

The network predicts both potential outcomes. Its loss is the weighted factual error, plus α times the
imbalance that the weights leave in the embedding. It is compared with the same network at α = 0, with and
without weights, by √PEHE: the root mean squared error of individual effects, on new rows.
"""

import argparse
import copy
import math

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchcfd

STEPS = 400
VARIANTS = {
    "no weights, α = 0": {"weighted": False, "alpha": 0.0},
    "weights, α = 0": {"weighted": True, "alpha": 0.0},
    "weights, α = 1": {"weighted": True, "alpha": 1.0},
}


def simulate(rows, seed):
    """Columns 0 to 3 confound, 4 to 9 only select the treatment, and 10 to 19 are noise."""
    random = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, 20, generator=random)
    z = (torch.rand(rows, generator=random) < (0.6 * x[:, :10].sum(1) - 1).sigmoid()).long()
    effect = 2 + x[:, 0] - x[:, 2].abs()
    untreated = (0.5 * x[:, :2].sum(1)).exp() + x[:, 2] - x[:, 3]
    return x, z, untreated + z * effect + torch.randn(rows, generator=random), effect


class Network(nn.Module):
    def __init__(self, columns, width=64):
        super().__init__()
        self.encoder = nn.Sequential(nn.Linear(columns, width), nn.ELU(), nn.Linear(width, 16))
        # Without a fixed spread, the penalty could be met by shrinking the embedding.
        self.normalize = nn.BatchNorm1d(16, affine=False)
        self.heads = nn.ModuleList(
            nn.Sequential(nn.Linear(16, width), nn.ELU(), nn.Linear(width, 1)) for _ in range(2)
        )

    def forward(self, x):
        embedding = self.normalize(self.encoder(x))
        return embedding, torch.cat([head(embedding) for head in self.heads], 1)


def train(x, z, y, *, weighted, alpha, seed, steps=STEPS):
    """Return a function from rows to their predicted effects. A fifth of the rows choose when to stop."""
    torch.manual_seed(seed)
    spread = y.std()
    y = (y - y.mean()) / spread
    held, fitted = torch.randperm(len(x)).tensor_split([len(x) // 5])
    network = Network(x.shape[1])
    optimizer = torch.optim.AdamW(network.parameters(), lr=5e-3, weight_decay=0.3, fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    balance, imbalance = torchcfd.CFDWeights(ridge=1.0), torchcfd.CFDLoss()

    def factual_errors(rows):
        embedding, predictions = network(x[rows])
        return embedding, (predictions.gather(1, z[rows, None])[:, 0] - y[rows]).square()

    least, best = math.inf, None
    for step in range(1, steps + 1):
        rows = fitted[torch.randperm(len(fitted))[:128]]
        network.train()
        embedding, errors = factual_errors(rows)
        # Detached, or the encoder would learn to move weight onto the rows that it already predicts well.
        weights = balance(embedding.detach(), z[rows]) if weighted else torch.ones_like(errors)
        loss = (weights * errors).mean()
        if alpha:
            loss = loss + alpha * imbalance(embedding, z[rows], weights)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        if step % 10 == 0 or step == steps:
            network.eval()
            with torch.no_grad():
                error = float(factual_errors(held)[1].mean())
            if error < least:
                least, best = error, copy.deepcopy(network).requires_grad_(False)
    return lambda rows: spread * best(rows)[1].diff(dim=1)[:, 0]


def main(quick=False):
    rows, repeats, steps = 700, 1 if quick else 8, 150 if quick else STEPS
    errors = {name: [] for name in ["a constant effect", *VARIANTS]}
    for seed in range(repeats):
        x, z, y, effect = simulate(rows + 2000, seed)
        errors["a constant effect"].append(float(effect[rows:].std()))
        for name, options in VARIANTS.items():
            predict = train(x[:rows], z[:rows], y[:rows], steps=steps, seed=seed, **options)
            errors[name].append(float((predict(x[rows:]) - effect[rows:]).square().mean().sqrt()))

    means = {name: sum(values) / repeats for name, values in errors.items()}
    print(f"√PEHE on new rows, mean of {repeats} sample(s)")
    for name, mean in means.items():
        print(f"  {name:<20}{mean:.3f}")
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(list(errors), list(errors.values()), "o-", color="tab:blue", alpha=0.5)
    axes.set(ylabel="√PEHE on new rows", ylim=0, title="One line for each sample")
    figure.savefig("counterfactual_regression.png")
    return means


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="one sample and a short training")
    main(parser.parse_args().quick)
