"""The error and coverage of weights whose kernel is tuned on the outcome.

    python -m benchmarks.tuning ihdp
    python -m benchmarks.tuning acic
    python -m benchmarks.tuning nonlinear
    python -m benchmarks.tuning coverage

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.tuning import acic, coverage, ihdp, nonlinear

SECTIONS = {"ihdp": ihdp, "acic": acic, "nonlinear": nonlinear, "coverage": coverage}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
