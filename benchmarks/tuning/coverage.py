"""Error and coverage of 95% intervals when the kernel is tuned on the same outcome that is analysed.

    python -m benchmarks.tuning coverage [--designs noise weak sparse instrument] [--runs 400]

Each design has 400 rows and ten normal columns. Subsampling takes 100 draws at each size. Finished runs are
kept, so a second call resumes.

noise       the outcome is standard normal noise, and the treatment depends on two columns
weak        those two columns confound, but explain only 8% of the untreated outcome's variance
sparse      they confound strongly and nonlinearly, and the effect varies with one of them
instrument  the paper's linear design; the kernel learns from the outcome and the treatment
"""

import warnings

import numpy as np
import torch

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, rmse_and_error

ROWS = 400
DESIGNS = ["noise", "weak", "sparse", "instrument"]
INTERVALS = ["influence", "subsampling"]
METHODS = ["fixed", "likelihood", "held_out", "encoder"]


def draw(design, seed):
    """Return x, z and y, the treatment if z is an instrument, and the true effect."""
    if design == "instrument":
        sample = torchcfd.simulate(ROWS, seed=seed)
        return (sample.x, sample.z, sample.y), sample.treatment, sample.late
    random = np.random.default_rng(seed)
    x = random.standard_normal((ROWS, 10))
    noise = random.standard_normal(ROWS)
    z = random.logistic(size=ROWS) < 0.6 * (x[:, 0] + x[:, 1])
    y, truth = {
        "noise": (noise, 0.0),
        "weak": (0.21 * (x[:, 0] + x[:, 1]) + z + noise, 1.0),
        "sparse": (2 * np.tanh(x[:, 0]) + np.abs(x[:, 1] + 0.5) + z * (1 + 0.5 * x[:, 0]) + noise, 1.0),
    }[design]
    return tuple(map(torch.from_numpy, (x, z, y))), None, truth


def layer(method, data, treatment, seed):
    if method == "fixed":
        return torchcfd.CFDWeights()
    if method != "encoder":
        return torchcfd.tune(*data, treatment=treatment, objective=method, seed=seed).method
    torch.manual_seed(seed)
    encoder = torch.nn.Sequential(torch.nn.Linear(10, 32), torch.nn.SiLU(), torch.nn.Linear(32, 4)).double()
    kernel = torchcfd.kernels.Encoded("energy", encoder)
    return torchcfd.tune(*data, treatment=treatment, kernels=kernel, seed=seed).method


def measure(design, method, run):
    data, treatment, truth = draw(design, run)
    options = {"method": layer(method, data, treatment, run), "treatment": treatment, "seed": run}
    record = {}
    for inference in INTERVALS:
        effect = torchcfd.estimate_effect(*data, inference=inference, draws=100, **options)
        record |= {"error": effect.estimate - truth, inference: [end - truth for end in effect.interval]}
    return record


def add_arguments(parser):
    parser.add_argument("--methods", nargs="*", choices=METHODS, default=METHODS[:2])
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=DESIGNS)
    parser.add_argument("--runs", type=int, default=400)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    records = Records(RESULTS / "tuning_coverage.jsonl")
    table = []
    for design in options.designs:
        for method in options.methods:
            runs = records.runs((design, method), options.runs, measure)
            row = {"design": design, "kernel": method, "runs": len(runs), "RMSE": rmse_and_error(runs.error)}
            row["bias"] = mean_and_error(runs.error, 3)
            for inference in INTERVALS:
                lower, upper = np.array(runs[inference].tolist()).T
                covered = mean_and_error(100 * ((lower <= 0) & (upper >= 0)))
                row[f"{inference}: % covered (length)"] = f"{covered} ({np.mean(upper - lower):.2f})"
            table.append(row)
    print_table(table)
