"""An install where CMake cannot run, as on Windows with no build tools."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.mark.slow
def test_with_no_make_program(tmp_path):
    source = tmp_path / "source"
    shutil.copytree(ROOT / "torchcfd", source / "torchcfd", ignore=shutil.ignore_patterns("_native*"))
    for name in ("pyproject.toml", "CMakeLists.txt", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    env = os.environ | {
        "CMAKE_GENERATOR": "Unix Makefiles",
        "CMAKE_ARGS": "-DCMAKE_MAKE_PROGRAM=no-such-make",
    }
    command = [sys.executable, "-m", "pip", "wheel", "--no-deps", "--wheel-dir", tmp_path, source]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    assert "torchcfd/nn/weights.py" in names and not any("_native" in name for name in names)
