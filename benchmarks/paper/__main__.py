"""The tables of Santra, Chen and Park, computed again.

    python -m benchmarks.paper table1
    python -m benchmarks.paper pension

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.common.commands import run_section
from benchmarks.paper import pension, table1

SECTIONS = {"table1": table1, "pension": pension}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
