"""The scale S of the sensitivity bounds, over its true value.

    python -m benchmarks.coverage sensitivity [--runs 10] [--rows 2000] [--designs linear]

S² is E e² · E α². The noise has a variance of one, and the true E α² is taken over two million rows.
Finished runs are kept, so a second call resumes.
"""

import warnings

import numpy as np
from scipy.special import expit

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table

# The propensity at covariates (n, 5), and the estimand.
DESIGNS = {
    "trial": (lambda x: np.full(len(x), 0.5), "ate"),
    "good-overlap": (lambda x: expit(0.7 * x[:, 0]), "ate"),
    "linear": (lambda x: expit(1.5 * x[:, 0]), "ate"),
    "many-columns": (lambda x: expit(0.6 * x.sum(1) - 0.5), "ate"),
    "treated": (lambda x: expit(1.2 * x[:, 0] - 0.7), "att"),
    "bent": (lambda x: expit(1.5 * np.abs(x[:, 0]) - 1.2 + np.sin(2 * x[:, 1])), "ate"),
    "interaction": (lambda x: expit(2.5 * np.tanh(x[:, 0] * x[:, 1])), "ate"),
    "bounded": (lambda x: 0.08 + 0.84 * expit(3 * x[:, 0]), "ate"),
    "rule": (lambda x: np.where((x[:, 0] > 0) & (x[:, 1] > 0), 0.92, 0.3), "ate"),
}


def true_scale(name):
    propensity, estimand = DESIGNS[name]
    p = propensity(np.random.default_rng(0).normal(size=(2_000_000, 5)))
    return np.mean(1 / (p * (1 - p)) if estimand == "ate" else p / (1 - p) / p.mean() ** 2) ** 0.5


def measure(name, rows, run):
    propensity, estimand = DESIGNS[name]
    random = np.random.default_rng([list(DESIGNS).index(name), run])
    x = random.normal(size=(rows, 5))
    t = random.random(rows) < propensity(x)
    table = {"x": x, "t": t, "y": t + x[:, 0] + x[:, 2] + random.normal(size=rows)}
    effect = torchcfd.estimate(table, "t", "y", "x", estimand=estimand)
    return {"scale": (effect.sensitivity(0.5, 0.5).bounds[1] - effect.estimate) / 0.5**0.5}


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--runs", type=int, default=10)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    records = Records(RESULTS / "sensitivity.jsonl")
    lines = []
    for name in options.designs:
        truth = true_scale(name)
        ratios = records.runs((name, options.rows), options.runs, measure)["scale"] / truth
        lines.append({"design": name, "true S": f"{truth:.2f}", "ours over it": mean_and_error(ratios, 3)})
    print_table(lines)
