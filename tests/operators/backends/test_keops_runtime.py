"""KeOps must leave the process as it was. CUDA is replaced by mocks, so these tests need no device."""

import contextlib
import sys
import threading
from types import SimpleNamespace

import filelock
import pytest
import torch

from torchcfd.operators.backends import keops_runtime

CUDA = torch.device("cuda", 1)


@pytest.mark.parametrize("current", ["side", "default"])
def test_keops_runs_on_its_device_and_in_order_with_the_stream(current, monkeypatch, tmp_path):
    events = []

    def stream(name):
        return SimpleNamespace(
            name=name, wait_stream=lambda other: events.append(f"{name} waits for {other.name}")
        )

    @contextlib.contextmanager
    def inside(name):
        events.append(f"enter {name}")
        yield
        events.append(f"leave {name}")

    streams = {name: stream(name) for name in ("side", "default")}
    monkeypatch.setattr(torch.cuda, "current_stream", {CUDA: streams[current]}.get)
    monkeypatch.setattr(torch.cuda, "default_stream", {CUDA: streams["default"]}.get)
    monkeypatch.setattr(torch.cuda, "device", inside)
    monkeypatch.setattr(torch.cuda, "stream", lambda each: inside(each.name))
    monkeypatch.setattr(keops_runtime, "_cache_lock", contextlib.nullcontext)
    with keops_runtime.running("job", CUDA) as results:
        events.append("launch")
        results.append(SimpleNamespace(record_stream=lambda each: events.append(f"kept for {each.name}")))
    ordered = ["default waits for side", "enter default", "launch", "leave default", "side waits for default"]
    between = [*ordered, "kept for side"] if current == "side" else ["launch"]
    assert events == ["enter cuda:1", *between, "leave cuda:1"]


def test_only_a_new_formula_locks_the_cache(monkeypatch, tmp_path):
    monkeypatch.setattr(keops_runtime, "_cache_lock", lambda: filelock.FileLock(tmp_path / "lock"))
    job = object()
    other_process = filelock.FileLock(tmp_path / "lock", timeout=0)
    with keops_runtime.running(job, torch.device("cpu")), pytest.raises(filelock.Timeout):
        other_process.acquire()
    with keops_runtime.running(job, torch.device("cpu")), other_process:
        assert other_process.is_locked


def test_silencing_keops_leaves_other_threads_their_voice(capsys, caplog):
    before = sys.stdout
    with caplog.at_level("DEBUG", "torchcfd"), keops_runtime._quiet():
        print("compiling")
        other = threading.Thread(target=print, args=("epoch 1",))
        other.start()
        other.join()
    assert capsys.readouterr().out == "epoch 1\n" and "compiling" in caplog.text and sys.stdout is before
