"""Who benefits, and the estimands beyond a difference of means.

    python -m benchmarks.benefit targeting
    python -m benchmarks.benefit estimands
    python -m benchmarks.benefit pension

Each section has its own options, which `--help` after its name lists.
"""

from benchmarks.benefit import estimands, pension, targeting
from benchmarks.common.commands import run_section

SECTIONS = {"targeting": targeting, "estimands": estimands, "pension": pension}

if __name__ == "__main__":
    run_section(__doc__, SECTIONS)
