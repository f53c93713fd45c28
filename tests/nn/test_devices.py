"""Finds device mistakes without a GPU: with "meta" as the default, a tensor made with no device is caught."""

import contextlib

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchcfd
from tests.gpu import doors
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, sample
from torchcfd import CFDLoss, CFDWeights, kernels
from torchcfd.solvers import active_set, matrix_free


class RefuseStrays(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        devices = {each.device.type for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)}
        assert "meta" not in devices, f"{function} got a tensor that was made without a device"
        if function.namespace != "torchcfd":
            return function(*args, **kwargs)
        with guarded():  # modes are off inside an operator, so switch them on again
            return function.implementation(*args)


@contextlib.contextmanager
def guarded():
    with torch.device("meta"), RefuseStrays():
        yield


def run(function, *tensors):
    tensors = [each.clone().requires_grad_(each.is_floating_point()) for each in tensors]
    with guarded():
        out = function(*tensors)
        out.abs().square().sum().backward()
    assert out.device.type == tensors[0].grad.device.type == "cpu"


X, Z = sample(30, groups=3, batch=(2,))
MASK = torch.arange(30) < 27
SAMPLING = X[..., 0].abs()


def test_the_check_sees_inside_operators(monkeypatch):
    original = active_set.adjoint
    monkeypatch.setattr(active_set, "adjoint", lambda *args: original(*args) + torch.zeros(30))
    with pytest.raises(AssertionError, match="without a device"):
        run(CFDWeights(backend="torch"), X, Z)


@pytest.mark.parametrize(
    "name", ["active_set", "matrix_free", "low_rank", pytest.param("qpth", marks=pytest.mark.qpth)]
)
def test_solvers(name):
    options = {"solver": name, "backend": "torch"}
    run(CFDWeights("gaussian", max_weight=2, **options), X, Z, SAMPLING, X[:, :9], MASK)
    run(CFDWeights(estimand="att", focal=1, ridge="paper", **options), X[0], Z[0])


@pytest.mark.parametrize("name", ["active_set", "matrix_free"])
def test_the_safeguard(name, monkeypatch):
    monkeypatch.setattr(active_set, "_ROUNDS", 0)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    run(CFDWeights(solver=name, backend="torch"), X, Z)


def test_a_large_problem():
    run(CFDWeights("gaussian", solver="matrix_free", backend="torch"), *sample(1100, 2))


@pytest.mark.parametrize(
    "kernel",
    [
        *KERNELS,
        kernels.Matern(2.0, num_frequencies=8),
        kernels.Spectral(torch.distributions.Normal(0.0, 1.0), 8)
        + 2 * kernels.Rescaled("energy", [1.0, 2.0, 3.0]),
        kernels.Encoded("energy", torch.nn.Linear(3, 2)),
        RationalQuadratic(),
    ],
)
def test_kernels(kernel):
    run(CFDLoss(kernel, backend="torch"), X, Z, SAMPLING, MASK)
    run(lambda x, z: torchcfd.cfd_weights(x, z, kernel, backend="torch"), X, Z)
    run(lambda x, y: torchcfd.squared_cfd(x, y, kernel, backend="torch"), X, X[0, :9])
    run(lambda x, v: torchcfd.gram(kernel, x, backend="torch") @ v, X, SAMPLING)
    run(lambda x: torchcfd.gram(kernel, x, backend="torch").to_dense(), X)


def test_characteristic_function():
    run(lambda x, t: torchcfd.characteristic_function(x, t, backend="torch"), X, X[0, :5])


def test_estimates():
    y = X[0, :, 1]
    run(lambda weights, y: torchcfd.weighted_effect(y, Z[0] > 0, weights), SAMPLING[0], y)


@pytest.mark.parametrize(
    "name", ["balance, sampled", "estimate", "estimate_effect, subsampling", "tune, held_out"]
)
def test_studies(name):
    expected = doors.through(name, "cpu")
    with guarded():
        actual = doors.through(name, "cpu")
    assert doors.distance(actual, expected) < 1e-9
