"""The quantile effects of 401(k) eligibility, beside DoubleML with LightGBM, and the time of each."""

import time

import numpy as np

import torchcfd
from benchmarks.common.records import print_table, required_data

SHARES = [0.1, 0.25, 0.5, 0.75, 0.9]
COVARIATES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
PUBLISHED = [(1210, 486), (1000, 245), (4601, 448), (12410, 1018), (21550, 2279)]  # in DoubleML's manual


def ours(data, trees):
    effect = torchcfd.estimate(data, "e401", "net_tfa", COVARIATES, quantiles=SHARES)
    return effect.estimate, effect.std_error


def peer(data, trees):
    from doubleml import DoubleMLData, DoubleMLQTE
    from lightgbm import LGBMClassifier

    np.random.seed(0)  # noqa: NPY002  (DoubleML draws its folds from the global stream)
    learner = LGBMClassifier(n_estimators=trees, learning_rate=0.05, num_leaves=10, verbose=-1)
    fit = DoubleMLQTE(
        DoubleMLData(data, "net_tfa", "e401", COVARIATES), learner, learner, quantiles=SHARES
    ).fit()
    return fit.coef, fit.se


def add_arguments(parser):
    parser.add_argument("--trees", type=int, default=300, help="of the peer's learners")


def main(options):
    data = required_data("pension401k.csv")
    columns = {"published": [*(f"{value:,} ({error:,})" for value, error in PUBLISHED), ""]}
    for name, entrant in ("torchcfd", ours), ("DoubleML", peer):
        start = time.perf_counter()
        figures = entrant(data, options.trees)
        seconds = time.perf_counter() - start
        columns[name] = [
            *(f"{value:,.0f} ({error:,.0f})" for value, error in zip(*figures, strict=True)),
            f"{seconds:.1f}",
        ]
    labels = [*SHARES, "seconds"]
    print_table(
        [
            {"quantile": label} | {name: cells[row] for name, cells in columns.items()}
            for row, label in enumerate(labels)
        ]
    )
