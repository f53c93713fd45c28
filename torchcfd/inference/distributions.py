"""The quantiles and tails that intervals and tests need, and PyTorch lacks."""

import math
from statistics import NormalDist

import numpy as np
import torch
from torch import Tensor


def student_quantile(share: float, freedom: Tensor) -> Tensor:
    """By Newton's method on the integral of the density, for a `share` above one half."""
    freedom = freedom.clamp(max=1e7)[..., None]
    nodes, sizes = (freedom.new_tensor(each) for each in np.polynomial.legendre.leggauss(64))
    peak = ((freedom + 1) / 2).lgamma() - (freedom / 2).lgamma() - (torch.pi * freedom).log() / 2

    def density(t: Tensor) -> Tensor:
        return (peak - (freedom + 1) / 2 * (t.square() / freedom).log1p()).exp()

    t = torch.full_like(freedom, NormalDist().inv_cdf(share))
    for _ in range(20):  # it rises to the root from below, since the integral is concave
        area = t / 2 * (sizes * density(t / 2 * (nodes + 1))).sum(-1, keepdim=True)
        t = t + (share - 0.5 - area) / density(t)
    return t[..., 0]


def quantile(share: float, freedom: Tensor | None) -> Tensor | float:
    """Student's, or with no degrees of freedom the normal one."""
    if freedom is None or share == 0.5:
        return NormalDist().inv_cdf(share)
    return student_quantile(share, freedom) if share > 0.5 else -student_quantile(1 - share, freedom)


def wald_tail(statistic: float, terms: int, freedom: float) -> float:
    """The chance that χ²(terms), divided by an independent χ²(freedom) / freedom, exceeds `statistic`."""
    half = min(freedom, 1e8) / 2
    logs = torch.linspace(
        -12 / math.sqrt(half) - 40 / half, 9 / math.sqrt(half + 4), 4000, dtype=torch.float64, device="cpu"
    )
    tails = torch.special.gammaincc(torch.full_like(logs, terms / 2), statistic * logs.exp() / 2)
    return float((half * (logs - logs.exp())).softmax(0) @ tails)


def simultaneous_level(loadings: Tensor, level: float) -> float:
    """The pointwise level that covers all the normal errors, `loadings` (m, k) times z, at `level`."""
    draws = np.random.default_rng(0).standard_normal((loadings.shape[1], 20_000))
    unit = (loadings / loadings.norm(dim=1, keepdim=True).clamp(min=1e-300)).cpu()
    largest = torch.stack([(part @ torch.from_numpy(draws)).abs().amax(0) for part in unit.split(200)]).amax(
        0
    )
    return max(level, 2 * NormalDist().cdf(float(largest.quantile(level))) - 1)
