"""Every kind of result that users pickle. To store this version's: python -m tests.release.results"""

import pickle
from pathlib import Path

import numpy as np
import torch

import torchcfd

FOLDER = Path(__file__).with_name("stored")
COVARIATES = ["age", "site", "income"]
DRAWS = {"draws": 20, "seed": 0}


def table(rows=120, seed=0):
    random = np.random.default_rng(seed)
    age, income = random.normal(size=(2, rows))
    offered = age + 2 * random.logistic(size=rows) > 0
    took = offered & (random.random(rows) < 0.8)
    return {
        "age": age,
        "site": random.choice(["north", "south"], rows),
        "income": np.where(random.random(rows) < 0.2, np.nan, income),
        "offered": offered,
        "took": took,
        "arm": random.choice(["a", "b", "c"], rows),
        "people": random.uniform(1, 3, rows),
        "y": age + took + random.normal(size=rows),
    }


def fits():
    options = {
        "plain": {},
        "att": {"estimand": "att", "kernel": "gaussian", "max_weight": 4},
        "instrument": {"instrument": "offered"},
        "target": {"target": table(60, 1), "target_weight": "people"},
        "groups": {"treatment": "arm"},
        "sampled": {"sample_weight": "people"},
        "tuned": {"tune_on": "y", "seed": 0},
        "ipw": {"method": "ipw"},
        "cbps": {"method": "cbps"},
        "entropy": {"method": "entropy"},
    }
    shared = {"treatment": "took", "covariates": COVARIATES, "missing": "indicator"}
    return {name: torchcfd.balance(table(), **shared | each) for name, each in options.items()}


def results():
    made = fits()
    data = torchcfd.simulate(20, seed=0)
    found = {f"fit: {name}": fit for name, fit in made.items()}
    found |= {f"subsampling: {name}": fit.effect("y", **DRAWS) for name, fit in made.items()}
    found |= {
        "influence": made["plain"].effect("y", "influence", outcome_model="kernel"),
        "balance table": made["plain"].balance_table(threshold=0.1),
        "tuning": made["tuned"].tuning,
        "solution": made["plain"].solution,
        "simulation": data,
        "spectral gram": torchcfd.gram(torchcfd.kernels.Matern(2.0, num_frequencies=8), data.x),
        "gap": torchcfd.balance(table(), "offered", ["took", "age"]),
        "gram": torchcfd.gram("gaussian", data.x),
    }
    for name, options in (("late", {"instrument": "offered"}), ("target", {"target": table(60, 1)})):
        effect = torchcfd.estimate(table(), "took", "y", COVARIATES, missing="indicator", **options)
        found |= {f"estimate: {name}": effect, f"individual: {name}": effect.individual(table(5, 2))}
    return {name: (each, repr(each)) for name, each in found.items()}


if __name__ == "__main__":
    torch.set_num_threads(1)
    with open(FOLDER / f"{torchcfd.__version__}-results.pickle", "xb") as file:
        pickle.dump(results(), file, protocol=4)
