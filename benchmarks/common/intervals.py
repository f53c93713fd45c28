"""What the benchmarks of estimates and intervals share."""

import math
import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import mean_and_error
from torchcfd.baselines.methods import CBPS, IPW

KERNELS = ["gaussian", "laplacian", "student", "matern", "energy"]
PARAMETRIC = ["ipw", "cbps"]
DESIGNS = ["linear", "nonlinear"]


def ridge_option(text):
    return text if text == "paper" else float(text)


def weighting(method, ridge):
    """Return the weighting method for a row of the paper's tables, whose IPW is Horvitz-Thompson's."""
    if method in PARAMETRIC:
        return IPW(normalized=False) if method == "ipw" else CBPS()
    return torchcfd.CFDWeights(method, ridge=ridge)


def sample_of(design, n, run, strength=1.0):
    """Every method sees the same samples. Each design, size and run has a seed of its own."""
    seed = int(np.random.SeedSequence([DESIGNS.index(design), n, run]).generate_state(1)[0])
    return torchcfd.simulate(n, design, strength=strength, seed=seed)


def interval_record(truth, *data, **options):
    """Estimate one effect. Return the estimate and the interval's ends less the truth, and if it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        effect = torchcfd.estimate_effect(*data, **options)
    return {
        "error": effect.estimate - truth,
        "lower": effect.interval[0] - truth,
        "upper": effect.interval[1] - truth,
        "failed": effect.failed_draws / max(1, effect.draws),
        "warned": any(issubclass(each.category, torchcfd.BalanceWarning) for each in caught),
    }


def covered(runs):
    return (runs["lower"] <= 0) & (runs["upper"] >= 0)


def coverage_cells(runs):
    return {
        "runs": len(runs),
        "coverage, %": mean_and_error(100 * covered(runs)),
        "length": mean_and_error(runs["upper"] - runs["lower"], 2),
    }


def spread_and_error(values):
    """Format a standard deviation with its Monte Carlo error, which allows for heavy tails."""
    spread = np.std(values, ddof=1)
    squares = (values - np.mean(values)) ** 2
    return f"{spread:.1f} ± {np.std(squares, ddof=1) / (2 * spread * math.sqrt(len(values))):.1f}"
