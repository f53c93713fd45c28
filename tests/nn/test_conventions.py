import copy
import gc
import pickle
import signal
import threading

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchcfd
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDLoss, CFDWeights, kernels
from torchcfd.operators.backends import native

X, Z = sample(30)


def learnable_layer(value=2.0):
    spectral = kernels.Spectral(torch.distributions.Normal(0.0, value), 16, learn_frequencies=True)
    kernel = kernels.Sum(kernels.Gaussian(value, learnable=True), spectral, RationalQuadratic())
    return CFDWeights(kernel, ridge=torch.nn.Parameter(torch.tensor(value / 100)))


def test_copies_give_the_same_weights(device):
    layer = learnable_layer()
    other = learnable_layer(3.0)
    expected = layer(X, Z)
    assert relative_error(other(X, Z), expected) > 1e-2
    other.load_state_dict(layer.state_dict())
    for each in (other, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert relative_error(each.to(device)(X.to(device), Z.to(device)), expected) < 1e-7
    assert {each.dtype for each in other.double().state_dict().values()} == {torch.float64}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_modes_without_gradients(mode, solver):
    layer = learnable_layer()
    layer.solver = solver
    expected = layer(X, Z)
    with mode():
        weights = layer(X.clone(), Z)
    assert not weights.requires_grad
    assert torch.equal(weights, expected)


def test_reprs():
    layer = CFDWeights("gaussian", estimand="att", ridge="paper")
    assert "estimand='att', ridge='paper'" in repr(layer)
    assert "converged=True" in repr(layer.solve(X, Z))


def value_and_gradient(function):
    x = X.clone().requires_grad_()
    value = function(x)
    return torch.cat([value.reshape(1), torch.autograd.grad(value, x)[0].flatten()])


@pytest.mark.parametrize(
    ("kernel", "solver", "compiler"),
    [
        *((kernel, "auto", "aot_eager") for kernel in KERNELS),
        (kernels.Sum("energy", kernels.Spectral(X[:5]), learnable=True), "matrix_free", "aot_eager"),
        pytest.param("energy", "qpth", "aot_eager", marks=pytest.mark.qpth),
        ("energy", "low_rank", "aot_eager"),
        pytest.param("gaussian", "auto", "inductor", marks=pytest.mark.slow),
    ],
)
def test_compile_has_no_graph_break(kernel, solver, compiler):
    torch.compiler.reset()
    layer = CFDWeights(kernel, solver=solver, tol=1e-9)
    loss = CFDLoss(kernel)

    def step(x):
        weights = layer(x, Z, X[:, 1].exp() if kernel == "matern" else None)
        return (weights * x[:, 0]).square().sum() + loss(x, Z, weights)

    compiled = torch.compile(step, fullgraph=True, backend=compiler)
    assert relative_error(value_and_gradient(compiled), value_and_gradient(step)) < 1e-7
    with pytest.raises(ValueError, match="NaN"):
        compiled((X * torch.nan).requires_grad_())


def test_the_functions_compile_for_any_size():
    torch.compiler.reset()

    def step(x, z):
        spectrum = torchcfd.characteristic_function(x, X[:4]).abs().sum()
        return torchcfd.cfd_weights(x, z, "gaussian").square().sum() + torchcfd.squared_cfd(x, X) + spectrum

    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    for n in (20, 25, 31):
        assert compiled(*sample(n)).item() == pytest.approx(step(*sample(n)).item())


def test_every_operator_passes_opcheck(monkeypatch):
    calls = {}

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.namespace == "torchcfd":
                calls.setdefault(function, args)
            return function(*args, **(kwargs or {}))

    x = X.clone().requires_grad_()
    with Record():
        CFDWeights("gaussian", max_weight=2)(x, Z).square().sum().backward()
        CFDWeights(solver="low_rank", rank=8)(x, Z).square().sum().backward()
        monkeypatch.setattr("torchcfd.nn.balancing._MERGED_ROWS", 0)
        CFDWeights(moments=1, moment_tolerance=0.25)(x, Z)
        CFDWeights(solver="static")(x, Z).square().sum().backward()
    registered = [name for name in torch._C._dispatch_get_all_op_names() if name.startswith("torchcfd::")]
    assert sorted(function.name() for function in calls) == sorted(registered)
    for function, args in calls.items():
        differentiable = function.name().split("::")[1] in (
            "gram_product",
            "distinct_product",
            "gram_matrix",
            "optimal_masses",
            "static_masses",
        )

        def fresh(tensor, differentiable=differentiable):
            return tensor.detach().clone().requires_grad_(differentiable and tensor.is_floating_point())

        torch.library.opcheck(function, torch.utils._pytree.tree_map_only(torch.Tensor, fresh, args))


def test_training_holds_on_to_nothing():
    def tensors():
        return sum(type(each) is torch.Tensor for each in gc.get_objects())

    layer = CFDWeights(kernels.Gaussian(learnable=True))
    loss = CFDLoss()
    counts = []
    gc.disable()  # a reference cycle would show as growth
    try:
        for _ in range(2):
            for _ in range(20):
                x = X.clone().requires_grad_()
                loss(x, Z, layer(x, Z)).backward()
            counts.append(tensors())
    finally:
        gc.enable()
    assert counts[1] <= counts[0]


def test_an_interrupt_stops_a_long_product():
    x = torch.rand(1, 500_000, 20, generator=torch.Generator().manual_seed(0))  # a minute or so of work
    out = torch.zeros(1, 500_000, 1)
    timer = threading.Timer(0.5, signal.raise_signal, [signal.SIGINT])
    v = torch.ones_like(out)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            native.call("product", "energy", 0, x, x, v, out, 0, 1)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, before)
    assert not out.any()  # a finished product would have been written
