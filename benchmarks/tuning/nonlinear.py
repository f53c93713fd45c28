"""The nonlinear design of examples/learned_encoder.py: a fixed kernel against learned ones.

    python -m benchmarks.tuning nonlinear [--seeds 30]

A sample has 1,000 rows and 30 columns, of which three are confounders.
Finished runs are kept, so a second call resumes.
"""

import runpy
import time
from pathlib import Path
from types import SimpleNamespace

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, rmse_and_error

# Loaded from the example, so that the benchmark measures the very code that users see.
DESIGN = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[2] / "examples" / "learned_encoder.py")))
FIRST_SEED = 1000  # the example's own seeds are not scored


def energy_scales(x, z, y, seed):
    return torchcfd.tune(x, z, y, kernels="energy", objective="held_out", seed=seed).method


LAYERS = {
    "fixed": lambda x, z, y, seed: torchcfd.CFDWeights(),
    "scales-held-out": energy_scales,
    "encoder-held-out": lambda x, z, y, seed: DESIGN.learn(x, z, y, seed).method,
}


def measure(method, run):
    x, z, y = DESIGN.simulate(1000, FIRST_SEED + run)
    start = time.process_time()
    weights = LAYERS[method](x, z, y, run)(x, z)
    return {"error": DESIGN.error(weights, z, y), "seconds": time.process_time() - start}


def add_arguments(parser):
    parser.add_argument("--methods", nargs="*", choices=list(LAYERS), default=list(LAYERS))
    parser.add_argument("--seeds", type=int, default=30)


def main(options):
    records = Records(RESULTS / "tuning_nonlinear.jsonl")
    table = []
    for method in options.methods:
        runs = records.runs((method,), options.seeds, measure)
        figures = {"RMSE": rmse_and_error(runs.error), "bias": mean_and_error(runs.error, 3)}
        table.append({"kernel": method, **figures, "CPU seconds": f"{runs.seconds.mean():.1f}"})
    print_table(table)
