"""`estimate` among the entries of the ACIC 2016 competition, on one replication of its 77 settings.

    python -m benchmarks.league competition [--settings 77]

The data are read from the folder TORCHCFD_DATA. The truth is the mean effect on the treated rows at hand, so
the call has `fixed_target=True`. Errors and widths are in standard deviations of the outcome. Finished
settings are kept, so a second call resumes.
"""

import warnings

import numpy as np
import pandas as pd

import torchcfd
from benchmarks.common.data import tables
from benchmarks.common.records import (
    RESULTS,
    Records,
    mean_and_error,
    print_table,
    required_data,
    rmse_and_error,
)

_OURS = "torchcfd.estimate"
_RESAMPLES = 2000


def _our_answers(settings):
    covariates = tables("acic2016")[0].reset_index(drop=True)

    def measure(setting):
        data = covariates.join(settings.get_group(setting)[["z", "y"]].reset_index(drop=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchcfd.BalanceWarning)
            effect = torchcfd.estimate(data, "z", "y", list(covariates), estimand="att", fixed_target=True)
        lower, upper = effect.interval
        return {"setting": setting, "estimate": effect.estimate, "lower": lower, "upper": upper}

    records = Records(RESULTS / "competition.jsonl")
    answers = [records.get((int(setting),), measure) for setting in settings.groups]
    return pd.DataFrame(answers).assign(method=_OURS)


def _scaled_errors(answers, outcomes):
    """The estimate and the interval's ends less the truth, each as a table of settings by methods."""
    truth = outcomes[outcomes.z == 1].groupby("setting").effect.mean()
    spread = outcomes.groupby("setting").y.std()
    wide = answers.pivot(index="setting", columns="method").loc[truth.index]
    return (wide[part].sub(truth, axis=0).div(spread, axis=0) for part in ("estimate", "lower", "upper"))


def _rmse_ratio(ours, theirs):
    rows = np.random.default_rng(0).integers(len(ours), size=(_RESAMPLES, len(ours)))
    rows = np.vstack([np.arange(len(ours)), rows])
    ratios = np.sqrt(np.square(ours.to_numpy()[rows]).mean(1) / np.square(theirs.to_numpy()[rows]).mean(1))
    return f"{ratios[0]:.2f} ± {ratios[1:].std():.2f}"


def add_arguments(parser):
    parser.add_argument("--settings", type=int, default=77, help="the first so many")


def main(options):
    outcomes = required_data("acic2016_competition.csv.gz")
    outcomes = outcomes[outcomes.setting <= options.settings]
    answers = pd.concat([_our_answers(outcomes.groupby("setting")), required_data("acic2016_entries.csv")])
    errors, lower, upper = _scaled_errors(answers, outcomes)
    ranking = np.square(errors).mean().sort_values().index
    covered = ((lower <= 0) & (upper >= 0)).where(lower.notna())  # one entry left some settings out
    print_table(
        [
            {
                "place": place,
                "method": method,
                "RMSE": rmse_and_error(errors[method].dropna(), 4),
                "coverage, %": mean_and_error(100 * covered[method].dropna()),
                "mean width": mean_and_error((upper[method] - lower[method]).dropna(), 3),
            }
            for place, method in enumerate(ranking, 1)
        ]
    )
    best = ranking.drop(_OURS)[0]
    print(f"RMSE over that of the best entry, {best}: {_rmse_ratio(errors[_OURS], errors[best])}")
