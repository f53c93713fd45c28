"""The error, the coverage and the time of `estimate_over_time`.

    python -m benchmarks.regimes accuracy
    python -m benchmarks.regimes speed

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.regimes import accuracy, speed

SECTIONS = {"accuracy": accuracy, "speed": speed}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
