"""`estimate` on IHDP and ACIC 2016, which have real covariates and simulated outcomes.

    python -m benchmarks.league semi-synthetic [--runs 100]

The data are read from the folder TORCHCFD_DATA. The truth is the mean effect over the units in the sample.
The default interval is for the population that they come from, so it is wider than that truth requires.
Finished runs are kept, so a second call resumes.
"""

import warnings

import numpy as np

import torchcfd
from benchmarks.common.data import SOURCES, tables
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table


def measure(source, run):
    stem, key, treatment, _ = SOURCES[source]
    covariates, outcomes = tables(stem)
    data = covariates.join(outcomes[outcomes[key] == run + 1])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchcfd.BalanceWarning)
        effect = torchcfd.estimate(data, treatment, "y", list(covariates))
    effects = (data.mu1 - data.mu0).to_numpy()
    rows = effect.individual()
    return {
        "error": effect.estimate - effects.mean(),
        "covered": bool(effect.interval[0] <= effects.mean() <= effect.interval[1]),
        "pehe": np.sqrt(np.mean((rows.estimate - effects) ** 2)),
        "rows covered": np.mean((rows.interval[0] <= effects) & (effects <= rows.interval[1])),
    }


def add_arguments(parser):
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--sources", nargs="+", choices=list(SOURCES), default=list(SOURCES))


def main(options):
    records = Records(RESULTS / "semi_synthetic.jsonl")
    rows = []
    for source in options.sources:
        runs = records.runs((source,), min(options.runs, SOURCES[source][-1]), measure)
        rows.append(
            {
                "data": source,
                "runs": len(runs),
                "mean absolute error of the ATE": mean_and_error(runs["error"].abs(), 3),
                "covered": f"{runs['covered'].sum()} of {len(runs)}",
                "√PEHE of the fitted rows": mean_and_error(runs["pehe"], 2),
                "rows covered, %": mean_and_error(100 * runs["rows covered"]),
            }
        )
    print_table(rows)
