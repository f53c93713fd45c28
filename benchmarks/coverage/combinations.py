"""Coverage where options combine: a dose with the others, a learner in `estimate`, and the compliers' ratio.

    python -m benchmarks.coverage combinations [--runs 100] [--designs dose-by complier-ratio]

Finished runs are kept, so a second call resumes.
"""

import warnings

import numpy as np

import torchcfd
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table
from benchmarks.coverage import dose_options, group_options

_ESTIMATE = ["estimate"]
_BOTH_CURVES = ["estimate", "weighted"]
DESIGNS = {
    "dose-by": (dose_options.by, _BOTH_CURVES),
    "dose-target": (dose_options.target, _BOTH_CURVES),
    "dose-missing": (dose_options.missing, _BOTH_CURVES),
    "dose-ratio": (dose_options.ratio, _BOTH_CURVES),
    "dose-odds-ratio": (dose_options.odds_ratio, _ESTIMATE),
    "dose-pool": (dose_options.pooled, _ESTIMATE),
    "dose-sensitivity": (dose_options.sensitivity, _ESTIMATE),
    "dose-learner": (dose_options.learner, _ESTIMATE),
    "dose-moments": (dose_options.moments, _ESTIMATE),
    "dose-trial": (dose_options.trial, _ESTIMATE),
    "linear-model": (group_options.linear_model, _ESTIMATE),
    "forest": (group_options.forest, _ESTIMATE),
    "stack": (group_options.stack, _ESTIMATE),
    "moments": (group_options.moments, _ESTIMATE),
    "trial": (group_options.trial, _ESTIMATE),
    "band": (group_options.band, ["estimate", "influence"]),
    "complier-ratio": (group_options.complier_ratio, ["estimate", "influence", "subsampling"]),
    "complier-odds-ratio": (group_options.complier_odds_ratio, _ESTIMATE),
}


def _holds(ends, truth):
    return (ends[0] <= truth) & (truth <= ends[1])


def measure(name, method, run):
    """A run that is refused has no interval, and counts as one that does not cover."""
    try:
        result, truth = DESIGNS[name][0](np.random.default_rng([2, run]), method)
    except ValueError:
        return {"pointwise": 0.0, "band": False, "refused": True, "warned": False}
    return {
        "pointwise": float(np.mean(_holds(result.interval, truth))),
        "band": bool(np.all(_holds(getattr(result, "band", result.interval), truth))),
        "refused": False,
        "warned": bool(getattr(result, "doubts", ())),
    }


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--methods", nargs="+", help="by default, all those that each design has")
    parser.add_argument("--runs", type=int, default=100)


def main(options):
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)  # every run counts, warned of or not
    table = []
    for name in options.designs:
        records = Records(RESULTS / "combinations" / f"{name}.jsonl")
        for method in DESIGNS[name][1]:
            if options.methods and method not in options.methods:
                continue
            runs = records.runs((name, method), options.runs, measure)
            table.append(
                {
                    "design": name,
                    "method": method,
                    "runs": len(runs),
                    "intervals cover, %": mean_and_error(100 * runs.pointwise),
                    "band covers, %": mean_and_error(100 * runs.band),
                    "refused": int(runs.refused.sum()),
                    "with a doubt, %": f"{100 * runs.warned.mean():.0f}",
                }
            )
    print_table(table)
