"""The error and coverage of `estimate`, on data whose true effect is known.

    python -m benchmarks.league simulated
    python -m benchmarks.league large
    python -m benchmarks.league scale
    python -m benchmarks.league semi-synthetic
    python -m benchmarks.league competition

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.league import competition, large, scale, semi_synthetic, simulated

SECTIONS = {
    "simulated": simulated,
    "large": large,
    "scale": scale,
    "semi-synthetic": semi_synthetic,
    "competition": competition,
}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
