"""Small samples whose truth is known."""

import torch


def confounded(rows=200, columns=6, seed=0):
    """Only column 0 predicts the outcome, and it also drives the treatment. The effect is 2."""
    random = torch.Generator().manual_seed(seed)
    x = torch.randn(rows, columns, generator=random, dtype=torch.float64)
    z = (torch.rand(rows, generator=random) < (1.5 * (x[:, 0].abs() - 0.8)).sigmoid()).long()
    return x, z, 3 * x[:, 0].abs() + 2 * z + 0.2 * noise(rows, seed)


def noise(rows, seed=0):
    return torch.randn(rows, generator=torch.Generator().manual_seed(10_000 + seed), dtype=torch.float64)


def difference(weights, z, y):
    return float((weights * y)[z == 1].mean() - (weights * y)[z == 0].mean())


def top(tuning, count=1):
    return set(list(tuning.importance)[:count])
