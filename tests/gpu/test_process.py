"""Faults of the GPU path that need no device to show: their causes are put in place by hand."""

import contextlib
import io
import sys
import threading
from types import SimpleNamespace

import filelock
import pytest
import torch

import torchcfd
from torchcfd.operators.backends import choice as backends
from torchcfd.operators.backends import keops, keops_runtime
from torchcfd.solvers import choice
from torchcfd.support import devices, settings

CUDA = torch.device("cuda", 1)


@pytest.fixture
def keops_with(monkeypatch):
    """Pretend that KeOps has loaded, and give it a product."""

    def install(product, gpu_available=True):
        loaded = SimpleNamespace(config=SimpleNamespace(gpu_available=gpu_available))
        monkeypatch.setattr(keops, "library", lambda: loaded)
        monkeypatch.setattr(keops, "product", product)
        monkeypatch.setattr(keops, "_probe", lambda _: probe(torch.device("cpu")))

    probe = keops._probe
    for cached in (probe, backends._fall_back):
        cached.cache_clear()
    yield install
    probe.cache_clear()


def test_a_working_keops_is_probed_once(keops_with):
    calls = []
    keops_with(lambda *arguments: calls.append(1) or keops.tiled.product(*arguments))
    found = [backends.choose_backend("auto", CUDA, width, False) for width in (10, 100, 384)]
    assert found == ["keops", "keops", "torch"] and len(calls) == 1


def _no_headers(*_):
    raise OSError("nvrtc_jit.so: cannot open shared object file")


@pytest.mark.parametrize(
    "product, gpu_available, cause",
    [
        (_no_headers, True, "nvrtc_jit.so"),
        (lambda *arguments: arguments[-1] * torch.nan, True, "gave .nan"),
        (None, False, "cannot find CUDA"),
    ],
)
def test_a_keops_that_cannot_use_the_gpu(keops_with, product, gpu_available, cause):
    keops_with(product, gpu_available)
    advice = cause + r".*CUDA_PATH.*libnvrtc\.so.*LD_LIBRARY_PATH"
    with pytest.warns(torchcfd.FallbackWarning, match=advice):
        assert backends.choose_backend("auto", CUDA, 10, False) == "torch"
    with pytest.raises(RuntimeError, match=advice):
        backends.choose_backend("keops", CUDA, 10, False)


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


def test_threads_may_leave_in_any_order():
    before = sys.stdout
    inside = threading.Event()
    may_leave = threading.Event()

    def late():
        with settings.diverted(kept), settings.full_precision:
            inside.set()
            may_leave.wait()
            print(torch.get_float32_matmul_precision())

    kept = io.StringIO()
    other = threading.Thread(target=late)
    torch.set_float32_matmul_precision("high")
    try:
        with settings.diverted(io.StringIO()), settings.full_precision:
            other.start()
            inside.wait()
        may_leave.set()
        other.join()
        assert (kept.getvalue(), torch.get_float32_matmul_precision()) == ("highest\n", "high")
    finally:
        torch.set_float32_matmul_precision("highest")
    assert sys.stdout is before


@pytest.mark.skipif(not settings._SWITCHES, reason="needs the switches of torch 2.9")
@pytest.mark.parametrize(
    "lower",
    [
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    ],
)
def test_every_way_to_lower_the_precision_is_undone_and_restored(lower):
    def reset():
        torch.set_float32_matmul_precision("highest")
        for each in (torch.backends, *settings._SWITCHES):
            each.fp32_precision = "none"

    def state():
        found = [each.fp32_precision for each in settings._SWITCHES]
        with contextlib.suppress(RuntimeError):
            found.append(torch.get_float32_matmul_precision())
        return found

    reset()
    try:
        lower()
        before = state()
        with pytest.raises(KeyError), settings.full_precision:
            assert state() == ["ieee", "ieee", "highest"]
            raise KeyError
        assert state() == before and "tf32" in before
    finally:
        reset()


def test_free_memory_counts_what_pytorch_has_cached(monkeypatch):
    for name, value in (("mem_get_info", (5, 80)), ("memory_reserved", 30), ("memory_allocated", 20)):
        monkeypatch.setattr(torch.cuda, name, {CUDA: value}.get)
    assert devices.free_memory(CUDA) == 15


@pytest.mark.qpth
@pytest.mark.filterwarnings("error::torchcfd.FallbackWarning")
@pytest.mark.parametrize(
    "free, capped, expected",
    [(20, False, "qpth"), (20, True, "active_set"), (10, False, "active_set"), (3, False, "matrix_free")],
)
def test_auto_falls_back_only_when_one_problem_does_not_fit(free, capped, expected, monkeypatch):
    monkeypatch.setattr(devices, "free_memory", lambda _: free * 8 * 2000**2)
    warns = pytest.warns(torchcfd.FallbackWarning, match=f"single problem.*{expected}")
    with contextlib.nullcontext() if expected == "qpth" else warns:
        assert choice.choose_solver("auto", 2000, capped, CUDA) == expected
    if expected != "qpth":
        with pytest.raises(MemoryError, match="GB"):
            choice.choose_solver("qpth", 2000, capped, CUDA)


@pytest.mark.qpth
def test_auto_passes_over_a_qpth_that_does_not_import(monkeypatch):
    monkeypatch.setitem(sys.modules, "qpth.qp", None)
    monkeypatch.setattr(choice, "_qpth_imports", choice._qpth_imports.__wrapped__)
    with pytest.warns(torchcfd.FallbackWarning, match="qpth fails to import"):
        assert choice.choose_solver("auto", 50, False, CUDA) == "active_set"


@pytest.mark.parametrize("name", ["gpu", "cuda:99"])
def test_a_device_that_is_not_there(name):
    table = {"x": [1.0, 2, 3, 4], "z": [0, 1, 0, 1], "y": [1.0, 2, 4, 3]}
    for door, columns in ((torchcfd.balance, ["z"]), (torchcfd.estimate, ["z", "y"])):
        with pytest.raises(ValueError, match=f"device='{name}' cannot be used.*doctor"):
            door(table, *columns, ["x"], device=name)
