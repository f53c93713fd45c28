"""`estimate` on real covariates with simulated outcomes: IHDP and ACIC 2016, from the folder TORCHCFD_DATA.

    python -m benchmarks.league.semi_synthetic [--runs 100]

The truth is the mean effect over the given units. The default interval is for the population that they come
from, so it is longer than that truth needs. Finished runs are kept, so a second call resumes.
"""

import argparse
import functools
import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, required_data

SOURCES = {"IHDP": ("ihdp", "rep", "t", 100), "ACIC 2016": ("acic2016", "instance", "z", 5)}


@functools.cache
def tables(stem):
    return [required_data(f"{stem}_{part}.csv").set_index("unit") for part in ("x", "outcomes")]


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


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--sources", nargs="+", choices=list(SOURCES), default=list(SOURCES))
    options = parser.parse_args(arguments)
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


if __name__ == "__main__":
    main()
