"""Samples and simple weighting methods whose answers are known."""

from dataclasses import dataclass, field
from types import SimpleNamespace

import numpy as np
import torch


@dataclass
class Unweighted:
    """Leaves the sampling weights as they are, so that every effect is a plain difference of means."""

    estimand: str = "ate"
    focal: int | None = None
    converges: bool = True
    shapes: list = field(default_factory=list, repr=False)

    def solve(self, x, z, sample_weight=None, target=None, target_weight=None):
        self.shapes.append(tuple(x.shape))
        weights = torch.ones_like(x[..., 0]) if sample_weight is None else sample_weight
        return SimpleNamespace(weights=weights, converged=torch.full(z.shape[:-1], self.converges))


def confounded(n, seed, groups=2, noise=0.5):
    """Return x, z and y, where group g adds g(1 + x₀) to the outcome and favours large g·x₀."""
    random = np.random.default_rng(seed)
    x = random.standard_normal((n, 2))
    z = (0.6 * np.arange(groups) * x[:, :1] + random.gumbel(size=(n, groups))).argmax(1)
    y = x.sum(1) + z * (1 + x[:, 0]) + noise * random.standard_normal(n)
    return torch.tensor(x), torch.tensor(z), torch.tensor(y)


def randomised(n, seed, treated=None):
    """Return x, z and y with an effect of one. The first `treated` rows are treated, by default half."""
    random = np.random.default_rng(seed)
    z = np.arange(n) < (n // 2 if treated is None else treated)
    return (
        torch.tensor(random.standard_normal((n, 2))),
        torch.tensor(z).long(),
        torch.tensor(z + random.standard_normal(n)),
    )


def mean_difference(y, z, weights=None, group=1, reference=0):
    y = np.asarray(y)
    z = np.asarray(z)
    weights = np.ones(len(z)) if weights is None else np.asarray(weights)
    first, second = (np.average(y[z == g], axis=0, weights=weights[z == g]) for g in (group, reference))
    return first - second


def welch_error(y, z):
    return float(sum(y[z == g].var(correction=0) / (z == g).sum() for g in (0, 1)).sqrt())


def figures(effect):
    return np.array([effect.estimate, *effect.interval, effect.std_error])
