"""The time of `estimate_over_time` as the periods grow, beside one `estimate` on as many rows as units."""

import time
import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.regimes.designs import Design, many_periods
from benchmarks.regimes.entrants import ours


def add_arguments(parser):
    parser.add_argument("--units", type=int, default=10_000)
    parser.add_argument("--periods", nargs="+", type=int, default=[5, 10, 20])


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def one_period(draw):
    table = {"x": draw.x[:, -1], "treated": draw.treated[:, -1], "y": draw.y}
    torchcfd.estimate(table, "treated", "y", "x")


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    one_period(
        Design(many_periods).observed(np.random.default_rng(0), min(options.units, 2000))
    )  # which pays for the imports
    lines = []
    for periods in options.periods:
        design = Design(lambda *given, periods=periods: many_periods(*given, periods), units=options.units)
        draw = design.observed(np.random.default_rng(periods))
        before = seconds(one_period, draw)
        taken = seconds(ours, draw, design.regimes)
        yardstick = (before + seconds(one_period, draw)) / 2
        lines.append(
            {
                "periods": periods,
                "seconds": f"{taken:.1f}",
                "for each period": f"{taken / periods:.2f}",
                "one estimate": f"{yardstick:.1f}",
                "ratio": f"{taken / yardstick:.1f}",
            }
        )
    print_table(lines)
