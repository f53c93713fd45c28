"""The error, the coverage and the time of `survival`.

    python -m benchmarks.survival accuracy
    python -m benchmarks.survival speed

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.survival import accuracy, speed

SECTIONS = {"accuracy": accuracy, "speed": speed}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
