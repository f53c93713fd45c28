"""torchcfd against DoubleML and BART, on fifteen simulation designs.

    python -m benchmarks.league simulated --figure docs/images/league.png
    python -m benchmarks.league simulated --entrants estimate --designs hahn --runs 20

Every entrant sees the same samples, and runs on one thread. Finished runs are kept in a file for each
entrant, so a second call resumes, and calls for different entrants can run side by side.
"""

import time
import warnings

import torch
from threadpoolctl import threadpool_limits

import torchcfd
from benchmarks.common.records import RESULTS, Records
from benchmarks.league import standings
from benchmarks.league.designs import DESIGNS
from benchmarks.league.entrants import ENTRANTS


def measure(entrant, name, run):
    design = DESIGNS[name]
    draw = design.draw(run)
    start = time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate_and_ends = ENTRANTS[entrant](draw, design.estimand, run)
    seconds = time.process_time() - start
    errors = {
        key: value - design.truth
        for key, value in zip(("error", "lower", "upper"), estimate_and_ends, strict=True)
    }
    return errors | {"warned": any(w.category is torchcfd.BalanceWarning for w in caught), "seconds": seconds}


def add_arguments(parser):
    parser.add_argument("--entrants", nargs="+", choices=list(ENTRANTS), default=list(ENTRANTS))
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--slow-runs", type=int, default=20, help="for subsampling and the peers")
    parser.add_argument("--figure", metavar="FILE", help="needs every entrant")


def main(options):
    torch.set_num_threads(1)
    records = {entrant: Records(RESULTS / "league" / f"{entrant}.jsonl") for entrant in options.entrants}
    counts = {"estimate": options.runs, "influence": options.runs}
    with threadpool_limits(1):
        runs = {
            (entrant, name): records[entrant].runs(
                (entrant, name), counts.get(entrant, min(options.slow_runs, options.runs)), measure
            )
            for name in options.designs
            for entrant in options.entrants
        }
    standings.show(runs)
    if options.figure:
        standings.draw(runs, options.figure)
