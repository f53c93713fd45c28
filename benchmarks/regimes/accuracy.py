"""The error and the coverage of `estimate_over_time`, beside logistic IPW and statspai's longitudinal TMLE.

Finished runs are kept, so a second call resumes.
"""

import warnings
import zlib

import numpy as np

from benchmarks.common.intervals import covered
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, rmse_and_error
from benchmarks.regimes.designs import DESIGNS, true_effect
from benchmarks.regimes.entrants import ENTRANTS

PEERS = "ipw", "ltmle"


def measure(name, units, entrant, run):
    design = DESIGNS[name]
    draw = design.observed(np.random.default_rng([zlib.crc32(name.encode()), run]), units)
    *figures, doubts = ENTRANTS[entrant](draw, design.regimes)
    errors = [None if figure is None else float(figure - true_effect(name)) for figure in figures]
    return dict(zip(("error", "lower", "upper"), errors, strict=True)) | {"doubts": list(doubts)}


def add_arguments(parser):
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--units", type=int, help="by default each design's own")


def log_ratio(ours, theirs):
    """Of the RMSEs, with its variance by the delta method. The runs are paired."""
    first, second = np.square(ours), np.square(theirs)
    terms = (first / first.mean() - second / second.mean()) / 2
    return np.log(first.mean() / second.mean()) / 2, terms.var() / len(terms)


def main(options):
    warnings.simplefilter("ignore")
    lines = []
    ratios = {peer: [] for peer in PEERS}
    for name in options.designs:
        records = Records(RESULTS / "regimes" / f"{name}.jsonl")
        runs = {
            entrant: records.runs((name, options.units, entrant), options.runs, measure)
            for entrant in ENTRANTS
        }
        ours = runs["torchcfd"]
        ideal = 3.92 * np.sqrt(np.square(ours["error"]).mean())
        for peer in PEERS:
            ratios[peer].append(log_ratio(ours["error"], runs[peer]["error"]))
        lines.append(
            {"design": name}
            | {f"RMSE, {entrant}": rmse_and_error(each["error"]) for entrant, each in runs.items()}
            | {
                "bias": f"{ours['error'].mean():.3f}",
                "coverage, %": mean_and_error(100 * covered(ours), 0),
                "that of ltmle": mean_and_error(100 * covered(runs["ltmle"]), 0),
                "length / ideal": f"{(ours['upper'] - ours['lower']).mean() / ideal:.2f}",
                "doubts, %": f"{100 * ours['doubts'].map(bool).mean():.0f}",
            }
        )
    print_table(lines)
    for peer, pairs in ratios.items():
        logs, variances = np.transpose(pairs)
        ratio = np.exp(logs.mean())
        print(
            f"Geometric mean of our RMSE over {peer}'s: {ratio:.2f} ± "
            f"{ratio * variances.sum() ** 0.5 / len(logs):.2f}"
        )
