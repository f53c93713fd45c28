"""How often the confidence intervals cover the true effect.

    python -m benchmarks.coverage applied
    python -m benchmarks.coverage combinations
    python -m benchmarks.coverage hard-cases
    python -m benchmarks.coverage influence
    python -m benchmarks.coverage sampling-weights
    python -m benchmarks.coverage sensitivity

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.coverage import applied, combinations, hard_cases, influence, sampling_weights, sensitivity

SECTIONS = {
    "applied": applied,
    "combinations": combinations,
    "hard-cases": hard_cases,
    "influence": influence,
    "sampling-weights": sampling_weights,
    "sensitivity": sensitivity,
}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
