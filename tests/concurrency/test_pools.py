"""Each pool runs in a fresh interpreter, so that a hang is a timeout, and no test has started threads."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.concurrency.jobs import POOLS


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "fork")) for name in POOLS]
)
def test_a_pool_gives_the_results_of_a_plain_loop(name):
    script = f"from tests.concurrency.jobs import main; main({name!r})"
    root = Path(__file__).parents[2]
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=root, capture_output=True, text=True, timeout=400
    )
    assert done.returncode == 0, done.stderr
