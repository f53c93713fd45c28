"""The league: torchcfd beside DoubleML and BART, on designs with known effects. Run it from the checkout:

    python -m benchmarks.league --figure docs/images/league.png
    python -m benchmarks.league --entrants estimate --designs hahn --runs 20

Every entrant sees the same samples, on one thread. Finished runs are kept in a file for each entrant, so a
second call resumes, and calls for different entrants can run side by side.
"""

import argparse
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
        found = ENTRANTS[entrant](draw, design.estimand, run)
    seconds = time.process_time() - start
    errors = {
        key: value - design.truth for key, value in zip(("error", "lower", "upper"), found, strict=True)
    }
    return errors | {"warned": any(w.category is torchcfd.BalanceWarning for w in caught), "seconds": seconds}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--entrants", nargs="+", choices=list(ENTRANTS), default=list(ENTRANTS))
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--slow-runs", type=int, default=20, help="for subsampling and the peers")
    parser.add_argument("--figure", metavar="FILE", help="needs every entrant")
    options = parser.parse_args(arguments)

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


if __name__ == "__main__":
    main()
