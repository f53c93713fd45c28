"""The error and the coverage of `difference_in_differences`.

    python -m benchmarks.panels [--designs sz-4 staggered] [--runs 100]

The first four designs are Sant'Anna and Zhao's, as DoubleML generates them, with 1,000 units. Finished runs
are kept, so a second call resumes.
"""

import warnings
import zlib

import numpy as np

import torchcfd
from benchmarks.common.commands import new_parser
from benchmarks.common.records import RESULTS, Records, mean_and_error, print_table, rmse_and_error
from benchmarks.panels.designs import DESIGNS


def measure(name, run):
    panel = DESIGNS[name](np.random.default_rng([zlib.crc32(name.encode()), run]))
    study = torchcfd.difference_in_differences(panel.table, "treated", "y", **panel.options)
    lower, upper = study.by_event_time.band
    truth = np.array([panel.effect(time) if time >= 0 else 0 for time in study.by_event_time.levels])
    return {
        "error": study.estimate - panel.overall,
        "covered": bool(study.interval[0] <= panel.overall <= study.interval[1]),
        "band": bool(((lower <= truth) & (truth <= upper)).all()),
        "pretrend": None if study.pretrend is None else study.pretrend.p_value,
        "doubts": list(study.doubts),
    }


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore", torchcfd.BalanceWarning)
    lines = []
    for name in options.designs:
        runs = Records(RESULTS / "panels" / f"{name}.jsonl").runs((name,), options.runs, measure)
        is_staggered = runs["pretrend"].notna().all()
        lines.append(
            {
                "design": name,
                "RMSE": rmse_and_error(runs["error"], 2),
                "coverage, %": mean_and_error(100 * runs["covered"], 0),
                "band, %": mean_and_error(100 * runs["band"], 0) if is_staggered else "",
                "pretrend test rejects, %": mean_and_error(100 * (runs["pretrend"] < 0.05), 0)
                if is_staggered
                else "",
                "doubts, %": f"{100 * runs['doubts'].map(bool).mean():.0f}",
            }
        )
    print_table(lines)


if __name__ == "__main__":
    main()
