import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torchcfd

ROOT = Path(__file__).parents[2]
BLOCKS = {
    page.name: re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


@pytest.mark.parametrize("page", [name for name, blocks in BLOCKS.items() if blocks])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng(devices=[]):
        for number, block in enumerate(BLOCKS[page], 1):
            exec(compile(block, f"{page}, block {number}", "exec"), namespace)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"^::: torchcfd\.(.*)", (ROOT / "docs/api.md").read_text(encoding="utf-8"), re.M))
    rooms = {"kernels", "models"}
    inner = {f"{room}.{name}" for room in rooms for name in getattr(torchcfd, room).__all__}
    assert listed == {*torchcfd.__all__, *inner} - rooms


def test_importing_is_silent_and_light():
    heavy = "pykeops", "qpth", "pandas", "matplotlib", "sklearn", "scipy", "torch._dynamo"
    code = f"import sys, torchcfd; sys.exit(', '.join(set({heavy}) & set(sys.modules)) or 0)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")


@pytest.mark.slow
def test_the_distributed_example():
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--master-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    done = subprocess.run(
        [*launcher, ROOT / "examples/distributed.py", "--quick"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    before, after = map(float, re.search(r"imbalance (\S+) before, (\S+) after", done.stdout).groups())
    assert after < before / 5
    assert "subsampling interval" in done.stdout
