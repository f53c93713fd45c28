"""Runs the tests that need a process of their own."""

import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.gpu import stand_in

PARTS = ["not slow", pytest.param("slow", marks=pytest.mark.slow)]
can_stand_in = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("g++") or torch.cuda.is_available(),
    reason="needs Linux, g++ and no real GPU",
)


def python(*arguments, env=None):
    done = subprocess.run([sys.executable, *arguments], env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-8000:] + done.stderr[-2000:]
    return done.stdout


def run(name, part, env=None):
    options = ["-q", "-p", "no:cacheprovider", "-m", part]
    assert " passed" in python("-m", "pytest", *options, Path(__file__).with_name(name), env=env)


@pytest.mark.skipif(torch.__version__ < "2.10", reason="needs PyTorch's devices written in Python")
@pytest.mark.parametrize("part", PARTS)
def test_on_a_simulated_device(part):
    run("on_simulator.py", part)


@can_stand_in
@pytest.mark.parametrize("part", PARTS)
def test_the_gpu_code_of_keops(part, tmp_path):
    run("on_stand_in.py", part, stand_in.install(tmp_path))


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
