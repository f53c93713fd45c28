"""torchcfd against DoubleML and BART, on fifteen simulation designs.

    python -m benchmarks.league simulated --figure docs/images/league.png
    python -m benchmarks.league simulated --entrants estimate --designs hahn --runs 20

Every entrant sees the same samples, and runs on one thread. Finished runs are kept in a file for each
entrant, so a second call resumes, and calls for different entrants can run side by side.
"""

import functools
import time
import warnings

import torch
from threadpoolctl import threadpool_limits

import torchcfd
from benchmarks.common.records import RESULTS, Records
from benchmarks.league import designs, standings
from benchmarks.league.entrants import ENTRANTS

_ENTRANTS = ["estimate", "subsampling", "influence", "doubleml-linear", "doubleml-forest", "bart"]


def measure(entrant, name, run, rows=None):
    design = standings.DESIGNS[name]
    draw = design.draw(run, rows)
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
    parser.add_argument("--entrants", nargs="+", choices=list(ENTRANTS), default=_ENTRANTS)
    parser.add_argument("--designs", nargs="+", choices=list(designs.DESIGNS), default=list(designs.DESIGNS))
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--slow-runs", type=int, default=20, help="for subsampling and the peers")
    parser.add_argument("--figure", metavar="FILE", help="needs every entrant")


def play(entrants, names, count_of, rows=None):
    """Return a table of runs for each entrant and design. `count_of` gives an entrant's number of runs."""
    torch.set_num_threads(1)
    folder = RESULTS / ("league" if rows is None else f"league-{rows}")
    measure_rows = functools.partial(measure, rows=rows)
    records = {entrant: Records(folder / f"{entrant}.jsonl") for entrant in entrants}
    with threadpool_limits(1):
        return {
            (entrant, name): records[entrant].runs((entrant, name), count_of(entrant), measure_rows)
            for name in names
            for entrant in entrants
        }


def main(options):
    def count_of(entrant):
        return options.runs if entrant in ("estimate", "influence") else min(options.slow_runs, options.runs)

    runs = play(options.entrants, options.designs, count_of)
    standings.show(runs)
    if options.figure:
        standings.draw(runs, options.figure)
