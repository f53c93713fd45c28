"""Which back end runs. A GPU's faults are put in place by hand, so these tests need no device."""

from types import SimpleNamespace

import pytest
import torch

import torchcfd
from torchcfd.operators.backends import choice as backends
from torchcfd.operators.backends import keops, native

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
    results = [backends.choose_backend("auto", CUDA, width, False) for width in (10, 100, 384)]
    assert results == ["keops", "keops", "torch"] and len(calls) == 1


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


def test_the_extension_is_built_and_chosen():
    assert torchcfd.gram("energy", torch.ones(2, 1)).backend == "native"


def test_a_missing_back_end_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(native, "MISSING", "Install a compiler.")
    backends._fall_back.cache_clear()
    with pytest.warns(torchcfd.FallbackWarning, match="Install a compiler") as caught:
        assert [torchcfd.gram("energy", torch.ones(2, 1)).backend for _ in range(2)] == ["torch"] * 2
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="Install a compiler"):
        torchcfd.gram("energy", torch.ones(2, 1), backend="native")
