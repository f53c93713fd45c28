"""The time of `survival` over that of `estimate` on the same rows, whose times are all distinct.

python -m benchmarks.survival speed [--rows 300 3000 20000]
"""

import time
import warnings

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.survival.designs import DESIGNS

CASES = {
    "one cause": ("austin_heavy_dependent", "x"),
    "two causes": ("opposed_causes", "x"),
    "no covariates": ("austin", []),
}


def _seconds(function, table, *columns):
    start = time.perf_counter()
    function(table, "z", *columns)
    return time.perf_counter() - start


def _line(case, rows):
    design, covariates = CASES[case]
    table = DESIGNS[design].draw(0, rows).table()
    before = _seconds(torchcfd.estimate, table, "time", covariates)
    ours = _seconds(torchcfd.survival, table, "time", "event", covariates)
    yardstick = min(before, _seconds(torchcfd.estimate, table, "time", covariates))
    times = {
        "survival, s": f"{ours:.2f}",
        "estimate, s": f"{yardstick:.2f}",
        "ratio": f"{ours / yardstick:.1f}",
    }
    return {"case": case, "rows": f"{rows:,}"} | times


def add_arguments(parser):
    parser.add_argument("--rows", nargs="+", type=int, default=[300, 3000, 20_000])


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    _line("one cause", min(options.rows))  # for the imports
    print_table([_line(case, rows) for case in CASES for rows in options.rows])
