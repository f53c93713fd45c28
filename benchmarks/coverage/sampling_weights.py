"""Error and coverage when rows are sampled with unequal probabilities, given as `sample_weight`.

    python -m benchmarks.coverage sampling-weights [--runs 100] [--rows 800] [--columns 4]

The error is compared with that of an oracle, which multiplies the sampling weights by the inverse of the
true propensity score. Finished runs are kept, so a second call resumes.
"""

import functools
import warnings

import numpy as np

import torchcfd
from benchmarks.common.data import coin, expit
from benchmarks.common.records import RESULTS, Records, print_table

DESIGNS = ["the outcome", "an unmeasured effect modifier", "the covariates", "noise"]
METHODS = ["balance", "estimate"]


def population(design, random, size, columns):
    """Return a table, each row's effect and propensity, and its relative chance of being sampled."""
    x = random.standard_normal((size, columns))
    hidden = random.standard_normal(size)
    propensity = expit(0.6 * x[:, 0] - 0.4 * x[:, 1] + 0.3 * np.abs(x[:, 2]) - 0.24)
    z = coin(random, propensity)
    baseline = x[:, 0] - 0.5 * x[:, 1] + 0.5 * x[:, 2] ** 2 + np.sin(x[:, 3])
    if design == "the outcome":
        risks = expit(-3 + 0.5 * baseline + 0.7 * np.arange(2)[:, None])
        y = coin(random, risks[z, np.arange(size)])
        effects = risks[1] - risks[0]
    else:
        effects = 1 + 0.5 * x[:, 0] + 2 * hidden * (design == "an unmeasured effect modifier")
        y = baseline + z * effects + random.standard_normal(size)
    chance = {
        "the outcome": np.where(y == 1, 1, 0.1),
        "an unmeasured effect modifier": np.where(hidden > 0.5, 1, 0.2),
        "the covariates": 0.1 + 0.9 * expit(1.5 * x[:, 0] + x[:, 3]),
        "noise": np.exp(-2.3 * random.random(size)),
    }[design]
    return {"x": x, "z": z, "y": y}, effects, propensity, chance


@functools.cache
def truth(design):
    return population(design, np.random.default_rng(0), 10**6, 4)[1].mean()


def draw(design, rows, columns, run):
    random = np.random.default_rng([DESIGNS.index(design), rows, columns, run])
    table, _, propensity, chance = population(design, random, 12 * rows, columns)
    kept = np.flatnonzero(coin(random, chance))[:rows]
    return {name: each[kept] for name, each in table.items()} | {"s": 1 / chance[kept]}, propensity[kept]


def measure(method, design, rows, columns, run):
    table, propensity = draw(design, rows, columns, run)
    if method == "estimate":
        effect = torchcfd.estimate(table, "z", "y", "x", sample_weight="s")
    else:
        effect = torchcfd.balance(table, "z", "x", sample_weight="s").effect("y", "influence")
    ideal = table["s"] / np.where(table["z"], propensity, 1 - propensity)
    return {
        "error": effect.estimate - truth(design),
        "ideal": torchcfd.weighted_effect(table["y"], table["z"], ideal).item() - truth(design),
        "covered": bool(effect.interval[0] <= truth(design) <= effect.interval[1]),
        "length": effect.interval[1] - effect.interval[0],
    }


def add_arguments(parser):
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=METHODS)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=800)
    parser.add_argument("--columns", type=int, default=4, help="four at least")


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    records = Records(RESULTS / "sampling_weights.jsonl")
    table = []
    for design in DESIGNS:
        for method in options.methods:
            runs = records.runs((method, design, options.rows, options.columns), options.runs, measure)
            rmse, ideal = (np.sqrt(np.square(runs[name]).mean()) for name in ("error", "ideal"))
            table.append(
                {
                    "sampled on": design,
                    "method": method,
                    "bias": f"{runs.error.mean():.3f} ± {runs.error.sem():.3f}",
                    "RMSE": f"{rmse:.3f}",
                    "÷ true propensity's": f"{rmse / ideal:.2f}",
                    "coverage, %": f"{100 * runs.covered.mean():.0f} ± {100 * runs.covered.sem():.0f}",
                    "length ÷ exact": f"{runs.length.mean() / (3.92 * rmse):.2f}",
                }
            )
    print_table(table)
