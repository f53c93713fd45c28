"""The share of runs that reject at 5%, on samples from one distribution.

    python -m benchmarks.two_sample level [--nulls ties] [--runs 600]

Finished runs are kept, so a second call resumes.
"""

import zlib
from unittest import mock

import numpy as np

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.two_sample.entrants import deep_kernel
from torchcfd.two_sample import door


def _test(rows, n, seed, **options):
    return torchcfd.two_sample_test(rows[:n], rows[n:], seed=seed, **options)


def normal(random, seed):
    return _test(random.normal(size=(120, 5)), 60, seed)


def ties(random, seed):
    return _test(random.poisson(0.6, (120, 3)), 60, seed)


def unequal_sizes(random, seed):
    return _test(random.standard_cauchy((160, 4)), 8, seed)


def categories(random, seed):
    table = {
        "region": random.choice(list("ABCDEF"), 120, p=[0.5, 0.25, 0.15, 0.06, 0.03, 0.01]),
        "owner": random.random(120) < 0.2,
        "income": np.where(random.random(120) < 0.1, np.nan, random.lognormal(10, 1, 120)),
    }
    x, y = ({name: values[rows] for name, values in table.items()} for rows in (slice(80), slice(80, None)))
    return torchcfd.two_sample_test(x, y, seed=seed)


def wide(random, seed):
    return _test(random.normal(size=(40, 300)), 20, seed)


def trained_encoder(random, seed):
    rows = random.normal(size=(100, 5))
    return _test(rows, 40, seed, kernel=deep_kernel(rows, seed), steps=18, learning_rate=0.05)


def linear_time(random, seed):
    """The path for large samples, made to start early and with a poor factor."""
    with mock.patch.multiple(door, EXACT_ROWS=0, _RANK=8):
        return _test(random.normal(size=(600, 3)), 200, seed, kernel="laplacian")


def one_seed(random, seed):
    """Every run has the default seed, as in a user's own simulation."""
    return _test(random.exponential(size=(100, 2)), 50, 0)


NULLS = {
    null.__name__.replace("_", "-"): null
    for null in (normal, ties, unequal_sizes, categories, wide, trained_encoder, linear_time, one_seed)
}


def measure(null, run):
    test = NULLS[null](np.random.default_rng([zlib.crc32(null.encode()), run]), run)
    return {"p": test.p_value, "permutations": test.permutations}


def add_arguments(parser):
    parser.add_argument("--nulls", nargs="+", choices=list(NULLS), default=list(NULLS))
    parser.add_argument("--runs", type=int, default=1000)


def main(options):
    records = Records(RESULTS / "two_sample_level.jsonl")
    lines = []
    for null in options.nulls:
        runs = records.runs((null,), options.runs, measure)
        line = {"null": null}
        line |= {f"p ≤ {level}, %": mean_and_error(100 * (runs["p"] <= level)) for level in (0.05, 0.01)}
        lines.append(line | {"median permutations": f"{runs['permutations'].median():.0f}"})
    print_table(lines)
