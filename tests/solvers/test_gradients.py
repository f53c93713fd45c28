import pytest
import torch
from torch.autograd import gradcheck

import torchcfd
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, kernels


def leaf(value, device="cpu"):
    return torch.as_tensor(value, dtype=torch.float64).to(device, copy=True).requires_grad_()


def check(function, *inputs):
    # Each random projection of the Jacobian costs three solves, where the whole of it would cost hundreds.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-5, nondet_tol=1e-10)


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_gradcheck_with_weights_at_zero(kernel, solver, backend, device):
    x, z = sample(24, 2)
    x = (x + z[:, None]).to(device)
    z = z.to(device)

    def solve(x, ridge):
        solution = CFDWeights(kernel, ridge=ridge, solver=solver, backend=backend, tol=1e-11).solve(x, z)
        return solution.weights, solution.objective

    assert (solve(x, 0.01)[0] == 0).any()
    check(solve, leaf(x, device), leaf(0.01, device))


def test_the_whole_jacobian():
    x, z = sample(12, 2, batch=(2,))
    assert gradcheck(lambda x: torchcfd.cfd_weights(x, z, "gaussian"), (leaf(x),))


@pytest.mark.parametrize(
    "settings", [{}, {"estimand": "att", "focal": 1}, {"three_way": False, "ridge": "paper"}]
)
def test_sampling_weights_targets_bounds_and_masks(settings, solver):
    x, z = sample(30, groups=3, batch=(2,))
    mask = torch.arange(30) < torch.tensor([[30], [25]])
    layer = CFDWeights("laplacian", max_weight=1.6, solver=solver, tol=1e-10, **settings)

    def solve(x, s, target=None, target_weight=None):
        solution = layer.solve(x, z, s, target, mask, target_weight=target_weight)
        return solution.weights, solution.objective

    s = sample(30, 1, seed=1)[0][:, 0].abs() + 0.5
    assert solve(x, None)[0].max() == pytest.approx(1.6)
    check(solve, leaf(x), leaf(s))
    if "estimand" not in settings:
        check(solve, leaf(x), leaf(s), leaf(sample(9, seed=2)[0]), leaf(s[:9]))


class Density(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.scale = torch.nn.Parameter(torch.tensor([0.5, 1.0, 2.0]))

    def forward(self):
        return torch.distributions.Independent(torch.distributions.Normal(0 * self.scale, self.scale), 1)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kernels.Gaussian(learnable=True),
        lambda: kernels.Matern(bandwidth=[1.0, 2.0, 3.0], learnable=True),
        lambda: kernels.Sum(
            kernels.Rescaled("energy", [1.0, 2.0, 0.5], learnable=True), "student", learnable=True
        ),
        lambda: kernels.Spectral(sample(20)[0], learn_frequencies=True),
        lambda: kernels.Spectral(Density(), 20),
        lambda: kernels.Encoded("gaussian", torch.nn.Linear(3, 2, bias=False)),
        RationalQuadratic,
    ],
)
def test_a_kernels_parameters(make, solver):
    torch.manual_seed(0)
    x, z = sample(20)
    layer = CFDWeights(
        make(), ridge=torch.nn.Parameter(torch.tensor(0.02)), solver=solver, tol=1e-11
    ).double()
    parameters = list(layer.parameters())
    assert all(
        each.abs().max() > 1e-4 for each in torch.autograd.grad(layer(x, z).square().sum(), parameters)
    )
    check(lambda *_: layer(x, z), *parameters)


def gradient(x, z, *args, **options):
    x = leaf(x)
    weights = torchcfd.cfd_weights(x, z, *args, **options)
    return torch.autograd.grad((weights * torch.arange(z.shape[-1]).cos()).sum(), x)[0]


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_solvers_agree_at_their_default_tolerances(kernel, solver):
    x, z = sample(120)
    expected = gradient(x, z, kernel, solver="active_set", backend="torch")
    assert relative_error(gradient(x, z, kernel, solver=solver), expected) < (
        1e-3 if solver == "matrix_free" else 1e-8
    )


def test_single_precision_passes_give_the_same_gradient():
    x, z = sample(1200)
    assert relative_error(gradient(x, z, solver="matrix_free", tol=1e-7), gradient(x, z)) < 1e-6


@pytest.mark.parametrize("kernel", KERNELS)
def test_rescaling_and_shifting_have_no_gradient(kernel):
    x, z = sample(50)
    actual = gradient(x, z, kernel)
    assert (actual * x).sum().abs() < 1e-9 * actual.norm()
    assert actual.sum(0).norm() < 1e-9 * actual.norm()


@pytest.mark.parametrize("kernel", KERNELS)
def test_duplicates_and_collapse_give_finite_gradients(kernel, solver):
    x, z = sample(30)
    x[10:20] = x[:10]
    assert gradient(x, z, kernel, solver=solver).isfinite().all()
    collapsed = torch.full_like(x, 0.3)
    assert relative_error(torchcfd.cfd_weights(collapsed, z, kernel, solver=solver), torch.ones(30)) < 1e-12
    assert gradient(collapsed, z, kernel, solver=solver).abs().max() < 1e-9


def test_an_upstream_nan_is_not_hidden(solver):
    x, z = sample(20)
    x = leaf(x)
    (torchcfd.cfd_weights(x, z, solver=solver) * torch.nan).sum().backward()
    assert x.grad.isnan().any()


@pytest.mark.parametrize("module", [CFDWeights(), torchcfd.CFDLoss()])
def test_second_derivatives_are_refused(module):
    x, z = sample(10)
    x = leaf(x)
    (first,) = torch.autograd.grad(module(x, z).square().sum(), x, create_graph=True)
    with pytest.raises(RuntimeError, match="second derivatives"):
        first.square().sum().backward()
