"""What `ReweightedLoss` gains in a training loop, and what it costs.

    python -m benchmarks.reweighting accuracy
    python -m benchmarks.reweighting speed

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.reweighting import accuracy, speed

SECTIONS = {"accuracy": accuracy, "speed": speed}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
