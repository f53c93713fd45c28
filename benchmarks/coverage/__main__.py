"""How often the confidence intervals cover the true effect.

    python -m benchmarks.coverage applied
    python -m benchmarks.coverage combinations
    python -m benchmarks.coverage influence
    python -m benchmarks.coverage sampling-weights

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.coverage import applied, combinations, influence, sampling_weights

SECTIONS = {
    "applied": applied,
    "combinations": combinations,
    "influence": influence,
    "sampling-weights": sampling_weights,
}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
