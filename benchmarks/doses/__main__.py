"""The error and coverage of the dose-response curve, compared with normal propensity score weights.

    python -m benchmarks.doses [--runs 100] [--rows 500] [--designs nie heap]

Each design follows the paper that it is named after, except `heap` and `skewed`, which are ours. The peer
fits a cubic spline with knots at the terciles. Finished runs are kept, so a second call resumes.
"""

from benchmarks.common.commands import new_parser
from benchmarks.doses import curves
from benchmarks.doses.designs import DESIGNS


def main():
    parser = new_parser(__doc__)
    parser.add_argument("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=500)
    curves.compare(parser.parse_args())


if __name__ == "__main__":
    main()
