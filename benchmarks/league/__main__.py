"""The error and coverage of `estimate`, on data whose true effect is known.

    python -m benchmarks.league simulated
    python -m benchmarks.league semi-synthetic

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.league import semi_synthetic, simulated

SECTIONS = {"simulated": simulated, "semi-synthetic": semi_synthetic}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
