"""The short way for a plain training step gives what the general way does. A mask forces the latter."""

import pytest
import torch

from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, ConvergenceWarning, kernels
from torchcfd.nn import weights
from torchcfd.operators.backends import native


def results(layer, x, z, mask):
    x = x.clone().requires_grad_()
    found = layer.solve(x, z, mask=mask)
    inputs = [x, *layer.parameters()]
    losses = (found.weights * x[..., 0].detach().exp()).sum(), found.objective.sum()
    gradients = [torch.autograd.grad(loss, inputs, retain_graph=True) for loss in losses]
    return found, [
        found.weights,
        found.objective,
        *(torch.cat([g.flatten() for g in each]) for each in gradients),
    ]


@pytest.mark.parametrize("width", [2, 40])
@pytest.mark.parametrize(
    ("kernel", "groups", "options"),
    [
        *((kernel, 2, {}) for kernel in KERNELS),
        ("energy", 4, {"max_weight": 3}),
        ("energy", 3, {"three_way": False, "ridge": 0.3}),
        ("gaussian", 2, {"estimand": "att", "max_weight": 6}),
        ("energy", 2, {"estimand": "atc"}),
        (kernels.Gaussian(learnable=True), 2, {}),
        (kernels.Sum("energy", "matern", learnable=True), 2, {}),
    ],
)
def test_values_and_gradients(kernel, groups, options, width, monkeypatch):
    x, z = sample(70, width, groups, batch=(3,))
    x[:, 1] = x[:, 0]
    z = 5 * z - 3
    layer = CFDWeights(kernel, **options).double()
    general, expected = results(layer, x, z, torch.ones(70, dtype=torch.bool))
    monkeypatch.setattr(weights, "balance_rows", None)
    plain, found = results(layer, x, z, None)
    assert max(map(relative_error, found, expected)) < 1e-9
    assert plain.residual.max() < 1e-9 and plain.converged.all()
    assert (plain.solver, plain.backend) == (general.solver, general.backend)
    assert torch.equal(plain.iterations, general.iterations)
    assert plain.bandwidth is general.bandwidth or torch.allclose(plain.bandwidth, general.bandwidth)


def test_a_step_evaluates_the_kernel_once(monkeypatch):
    calls = []
    call = native.call
    monkeypatch.setattr(native, "call", lambda name, *rest: calls.append(name) or call(name, *rest))
    x, z = sample(100, 16)
    CFDWeights()(x.requires_grad_(), z).square().sum().backward()
    assert calls == ["matrix", "pivot", "newton"]


def test_an_unfinished_solve_goes_the_general_way():
    x, z = sample(200)
    with pytest.warns(ConvergenceWarning):
        assert not CFDWeights("gaussian", max_iter=1).solve(x, z).converged


def test_a_second_derivative_is_refused_even_for_a_linear_loss():
    x, z = sample(30)
    (gradient,) = torch.autograd.grad(CFDWeights()(x.requires_grad_(), z)[0], x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        (gradient.square().sum() + x.sum()).backward()
