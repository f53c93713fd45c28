"""Fit the curves to each sample, and tabulate their error and coverage."""

import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import RESULTS, Records, print_table
from benchmarks.doses.designs import DESIGNS, PUBLISHED, population
from benchmarks.doses.entrants import by_normal_density


def measure(design, rows, run):
    random = np.random.default_rng([list(DESIGNS).index(design), rows, run])
    x, dose, mean, noise = DESIGNS[design](random, rows)
    y = (
        random.random(rows) < mean(dose)
        if noise is None
        else mean(dose) + noise * random.standard_normal(rows)
    )
    table = {"x": x, "dose": dose, "y": y}
    curves = {
        "balance": torchcfd.balance(table, "dose", "x", continuous=True).dose_response("y"),
        "estimate": torchcfd.estimate(table, "dose", "y", "x", continuous=True),
    }
    doses = curves["balance"].doses
    truth = np.array([population(design)(each).mean() for each in doses])
    record = {"peer": np.square(by_normal_density(x, dose, y, doses) - truth).mean()}
    for name, curve in curves.items():
        inside, within = (
            (lower <= truth) & (truth <= upper) for lower, upper in (curve.interval, curve.band)
        )
        record |= {name: np.square(curve.estimate - truth).mean(), f"{name} pointwise": inside.mean()}
        record |= {
            f"{name} band": float(within.all()),
            f"{name} length": np.diff(curve.interval, axis=0).mean(),
        }
    return record


def _line(design, runs):
    peer = runs.peer.mean() ** 0.5
    line = {"design": design, "peer's RMSE": peer}
    for name in ("estimate", "balance"):
        rmse = runs[name].mean() ** 0.5
        line |= {
            f"{name}: RMSE ÷ peer's": rmse / peer,
            f"{name}: length": runs[f"{name} length"].mean() / 3.92 / rmse,
        }
        line |= {f"{name}: {kind}, %": 100 * runs[f"{name} {kind}"].mean() for kind in ("pointwise", "band")}
    return line


def compare(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    records = Records(RESULTS / "doses.jsonl")
    lines = [
        _line(name, records.runs((name, options.rows), options.runs, measure)) for name in options.designs
    ]
    published = [line for line in lines if DESIGNS[line["design"]] in PUBLISHED] or lines
    columns = {name: [line[name] for line in published] for name in list(lines[0])[1:]}
    means = {
        name: np.mean(each) if "%" in name else np.exp(np.log(each).mean()) for name, each in columns.items()
    }
    lines.append({"design": "mean of the published", **means})
    print_table(
        [
            {
                name: each if name == "design" else format(each, ".1f" if "%" in name else ".2f")
                for name, each in line.items()
            }
            for line in lines
        ]
    )
