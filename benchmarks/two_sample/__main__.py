"""The level, the power and the cost of `two_sample_test`.

    python -m benchmarks.two_sample level
    python -m benchmarks.two_sample power
    python -m benchmarks.two_sample speed

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.two_sample import level, power, speed

SECTIONS = {"level": level, "power": power, "speed": speed}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
