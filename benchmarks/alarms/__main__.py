"""How often a warning is raised where nothing is wrong.

    python -m benchmarks.alarms trials
    python -m benchmarks.alarms tables

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.alarms import tables, trials
from benchmarks.common.commands import run_section

SECTIONS = {"trials": trials, "tables": tables}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
