"""Runs the tests that need a process of their own."""

import importlib.util
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from xml.etree import ElementTree

import pytest
import torch

from tests.gpu import stand_in

HERE = Path(__file__).parent
# The only reason for which an inner test may skip. The conftest.py at the root gives it.
EXPECTED_SKIPS = set() if importlib.util.find_spec("qpth") else {"qpth is not installed"}
can_stand_in = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++") or torch.cuda.is_available(),
    reason="needs Linux, g++ and no real GPU",
)


def python(*arguments, env=None):
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
    return done.stdout


def run(path, part, least, env=None, expected_skips=EXPECTED_SKIPS):
    """Run a file's tests. At least `least` must pass, and none may fail or skip for an unexpected reason."""
    with tempfile.TemporaryDirectory() as folder:
        report = Path(folder) / "report.xml"
        python(
            "-m", "pytest", "-q", "-p", "no:cacheprovider", "-m", part, f"--junitxml={report}", path, env=env
        )
        cases = list(ElementTree.parse(report).iter("testcase"))
    reasons = [skip.get("message") for case in cases for skip in case.iter("skipped")]
    unexpected = sorted(set(reasons) - expected_skips)
    assert not unexpected, f"Tests were skipped for unexpected reasons: {unexpected}"
    passed = len(cases) - len(reasons)
    assert passed >= least, f"Only {passed} tests passed, of at least {least} that should"


def test_a_run_that_mostly_skips_is_rejected(tmp_path):
    path = tmp_path / "mostly_skipped.py"
    path.write_text(
        "import pytest\n"
        "@pytest.mark.parametrize('case', range(10))\n"
        "def test_case(case):\n"
        "    if case:\n"
        "        pytest.skip('no device')\n"
    )
    with pytest.raises(AssertionError, match="unexpected reasons.*no device"):
        run(path, "not slow", least=1)
    with pytest.raises(AssertionError, match="Only 1 tests passed"):
        run(path, "not slow", least=2, expected_skips={"no device"})
    run(path, "not slow", least=1, expected_skips={"no device"})


@pytest.mark.skipif(torch.__version__ < "2.10", reason="needs PyTorch's devices written in Python")
@pytest.mark.parametrize(
    ("part", "least"), [("not slow", 80), pytest.param("slow", 25, marks=pytest.mark.slow)]
)
def test_on_a_simulated_device(part, least):
    run(HERE / "on_simulator.py", part, least)


@can_stand_in
@pytest.mark.parametrize(
    ("part", "least"), [("not slow", 18), pytest.param("slow", 22, marks=pytest.mark.slow)]
)
def test_the_gpu_code_of_keops(part, least, tmp_path):
    run(HERE / "on_stand_in.py", part, least, stand_in.install(tmp_path))


@can_stand_in
@pytest.mark.slow
def test_a_driver_without_headers(tmp_path):
    env = stand_in.install(tmp_path)
    (tmp_path / "include" / "nvrtc.h").unlink()
    program = """
import pykeops.torch.generic.generic_red as reductions, torch
from torchcfd.operators.backends import keops
reductions.get_tag_backend = lambda *_: (1, 0, 1)
assert keops.library().config.gpu_available
print(keops._probe(torch.device("cpu")))
"""
    assert "nvrtc_jit" in python("-c", program, env=env).splitlines()[-1]
