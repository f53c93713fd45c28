"""torchcfd against DoubleML with LightGBM, on designs of 5,000 to 100,000 rows.

    python -m benchmarks.league large [--runs 20] [--designs rules shops] [--entrants estimate bcf]

The held-out design runs only if it is named. Finished runs are kept, so a second call resumes.
"""

import numpy as np

from benchmarks.common.records import print_table, rmse_and_error
from benchmarks.league import standings
from benchmarks.league.entrants import ENTRANTS
from benchmarks.league.large_designs import DESIGNS
from benchmarks.league.simulated import play


def add_arguments(parser):
    development = [name for name, design in DESIGNS.items() if not design.held_out]
    parser.add_argument(
        "--entrants", nargs="+", choices=list(ENTRANTS), default=["estimate", "doubleml-lightgbm"]
    )
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=development)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--rows", type=int, help="in place of each design's own")


def _line(entrant, name, table, rows):
    covered = standings.covered(table)
    return {
        "design": name,
        "rows": f"{rows or DESIGNS[name].rows:,}",
        "entrant": entrant,
        "RMSE": rmse_and_error(table["error"]),
        "half-width": f"{np.mean(table['upper'] - table['lower']) / 2:.3f}",
        "covered": f"{covered.sum()} of {len(table)}",
        "covered or warned": f"{(covered | table['warned']).sum()} of {len(table)}",
        "seconds": f"{table['seconds'].mean():.0f}",
    }


def main(options):
    runs = play(options.entrants, options.designs, lambda entrant: options.runs, options.rows)
    print_table([_line(entrant, name, table, options.rows) for (entrant, name), table in runs.items()])
    standings.show(runs)
