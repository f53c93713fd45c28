import contextlib
import sys
from types import SimpleNamespace

import pytest
import torch

import torchcfd
from tests.reference import sample
from torchcfd import cfd_weights
from torchcfd.solvers import active_set, choice
from torchcfd.support import devices

CUDA = torch.device("cuda", 1)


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


@pytest.mark.qpth
def test_what_auto_picks(monkeypatch):
    monkeypatch.setattr("torchcfd.support.devices.free_memory", lambda _: 2**33)
    cases = [(2000, "cpu"), (2001, "cpu"), (2000, "cuda"), (2001, "cuda")]
    results = [choice.choose_solver("auto", rows, False, torch.device(name)) for rows, name in cases]
    assert results == ["active_set", "matrix_free", "qpth", "matrix_free"]


def test_a_dense_solver_refuses_what_cannot_fit():
    with pytest.raises(MemoryError, match=r"GB of memory for 1,000,000 rows.*matrix_free"):
        torchcfd.cfd_weights(torch.zeros(10**6, 1), torch.arange(10**6) % 2, solver="active_set")


def test_a_new_solver_is_asked_for_its_own_form_with_moments(monkeypatch):
    calls = []

    def recorded(name):
        return lambda *arguments: calls.append(name) or getattr(active_set, name)(*arguments)

    forms = ["solve_with_moments", "adjoint_with_moments"]
    new = SimpleNamespace(**vars(active_set) | {name: recorded(name) for name in forms})
    monkeypatch.setitem(choice.SOLVERS, "new", new)
    x, z = sample(40)
    cfd_weights(x.requires_grad_(), z, solver="new", moments=1).square().sum().backward()
    assert calls == forms
