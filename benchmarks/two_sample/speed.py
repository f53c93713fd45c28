"""The time beside hyppo's MMD test with as many permutations, and the time and memory of large samples.

python -m benchmarks.two_sample speed [--rows 2000] [--permutations 99] [--large 100000]
"""

import multiprocessing
import resource
import time
import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import print_table


def _samples(rows, width):
    x, y = np.random.default_rng(0).normal(size=(2, rows, width))
    y[:, 0] += 10 / rows**0.5  # a plain difference, so that the test draws 999 permutations
    return x, y


def _seconds(call):
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def _beside_hyppo(rows, permutations):
    from hyppo.ksample import MMD

    warnings.filterwarnings("ignore", "The number of replications")
    x, y = _samples(rows, 10)
    calls = {
        "torchcfd": lambda rows: torchcfd.two_sample_test(
            x[:rows], y[:rows], "gaussian", permutations=permutations
        ),
        "hyppo": lambda rows: MMD().test(x[:rows], y[:rows], reps=permutations, auto=False),
    }
    for call in calls.values():  # hyppo compiles on its first call
        call(30)
    before, theirs, after = (
        _seconds(lambda name=name: calls[name](rows)) for name in ("torchcfd", "hyppo", "torchcfd")
    )
    ours = max(before, after)
    line = {"rows a sample": rows, "permutations": permutations}
    print_table(
        [line | {"torchcfd, s": f"{ours:.2f}", "hyppo, s": f"{theirs:.1f}", "ratio": f"{theirs / ours:.0f}"}]
    )


def _large(kernel, rows, width):
    x, y = _samples(rows, width)
    start = time.perf_counter()
    test = torchcfd.two_sample_test(x, y, kernel)
    column = next(iter(test.importance))
    return {
        "kernel": kernel,
        "rows a sample": f"{rows:,}",
        "columns": width,
        "s": f"{time.perf_counter() - start:.1f}",
        "peak MB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:,.0f}",
        "p": f"{test.p_value:.3g}",
        "first column": column,
    }


def add_arguments(parser):
    parser.add_argument("--rows", type=int, default=2000)
    parser.add_argument("--permutations", type=int, default=99)
    parser.add_argument("--large", nargs="+", type=int, default=[2000, 100_000])
    parser.add_argument("--columns", nargs="+", type=int, default=[10, 100])


def main(options):
    cases = [
        (kernel, rows, width)
        for kernel in ("gaussian", "auto")
        for width in options.columns
        for rows in options.large
    ]
    # Each has a process of its own, whose peak memory includes Python and torch. A child inherits its
    # parent's peak, so these come before hyppo's matrices.
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        print_table(pool.starmap(_large, cases, chunksize=1))
    _beside_hyppo(options.rows, options.permutations)
