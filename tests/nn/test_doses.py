import numpy as np
import pytest
import torch

import torchcfd
from tests.constrained import dose_matrix, dose_weights, dosed
from tests.operators.suite import RationalQuadratic
from tests.reference import KERNELS, relative_error
from torchcfd import CFDLoss, CFDWeights, cfd_weights, kernels

X, DOSE = dosed(70)
MODULES = {
    "sampled": lambda: kernels.Spectral(X[:20] / 2, learn_frequencies=True),
    "sum": lambda: kernels.Sum(
        kernels.Gaussian(2.0, learnable=True), "energy", weights=[3, 1], learnable=True
    ),
    "custom": RationalQuadratic,
}


@pytest.mark.parametrize("kernel", KERNELS)
def test_weights_are_those_of_piqp(kernel, solver, device):
    options = {"max_weight": 2.5} if kernel in KERNELS[::2] else {"ridge": 0.001}
    weights = cfd_weights(X.to(device), DOSE.to(device), kernel, continuous=True, solver=solver, **options)
    assert relative_error(weights, dose_weights(X, DOSE, kernel, **options)) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", MODULES)
def test_any_kernel_serves(name, backend):
    kernel = MODULES[name]().double()
    expected = dose_weights(X, DOSE, torchcfd.gram(kernel, X).to_dense().detach().numpy())
    for solver in ("active_set", "matrix_free"):
        weights = cfd_weights(X, DOSE, kernel, continuous=True, solver=solver, backend=backend)
        assert relative_error(weights, expected) < 1e-3


def test_passes_in_single_precision_reach_the_dense_answer():
    x, dose = dosed(1100, 5)
    dose = dose.clamp(min=0)  # a heap at zero
    actual, exact = (
        cfd_weights(x, dose, continuous=True, solver=name) for name in ("matrix_free", "active_set")
    )
    assert relative_error(actual, exact) < 1e-3


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_loss_is_the_quadratic_form(dtype):
    layer = CFDWeights("matern", continuous=True)
    quadratic = dose_matrix(X, DOSE, "matern")
    solution = layer.solve(X, DOSE)
    loss = CFDLoss("matern", continuous=True)
    masses = solution.weights.numpy() / 70
    assert loss(X.to(dtype), DOSE).item() == pytest.approx(quadratic.mean(), rel=1e-4)
    assert loss(X.to(dtype), DOSE, solution.weights).item() == pytest.approx(
        masses @ quadratic @ masses, rel=1e-4
    )
    penalty = 0.01 * quadratic.diagonal().mean() * masses @ masses
    assert solution.objective.item() == pytest.approx(masses @ quadratic @ masses + penalty)


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        *((kernel, {}) for kernel in KERNELS),
        *((name, {"solver": "matrix_free"}) for name in MODULES),
        ("sampled", {"solver": "low_rank"}),
        ("gaussian", {"backend": "torch", "max_weight": 1.6}),
        pytest.param("energy", {"solver": "qpth"}, marks=pytest.mark.qpth),
    ],
)
def test_gradients_in_the_rows_the_dose_and_the_kernel(kernel, options):
    kernel = MODULES[kernel]().double() if kernel in MODULES else kernel
    layer = CFDWeights(kernel, continuous=True, ridge=0.1, tol=1e-11, **options)
    loss = CFDLoss(kernel, continuous=True, backend=options.get("backend", "auto"))

    def both(x, dose, *_):
        solution = layer.solve(x, dose)
        return torch.cat([solution.weights.flatten(), solution.objective, loss(x, dose, solution.weights)])

    inputs = [each.requires_grad_() for each in dosed(12, batch=(2,))]
    assert torch.autograd.gradcheck(both, (*inputs, *layer.parameters()), fast_mode=True)


def test_padding_may_hold_anything():
    x, dose = dosed(30, batch=(2,))
    mask = torch.arange(30) < torch.tensor([[22], [30]])
    layer = CFDWeights(continuous=True)
    loss = CFDLoss(continuous=True)
    x[0, 22:] = torch.nan
    dose[0, 22:] = torch.inf
    weights = layer(x, dose.requires_grad_(), mask=mask)
    assert (
        relative_error(weights[0, :22], layer(x[0, :22], dose[0, :22])) < 1e-7 and not weights[0, 22:].any()
    )
    torch.testing.assert_close(loss(x, dose, mask=mask)[0], loss(x[0, :22], dose[0, :22]))
    assert torch.autograd.grad(weights.square().sum(), dose)[0].isfinite().all()


def test_a_constant_dose_or_constant_rows_need_no_weights():
    for x, dose in ((X, 0 * DOSE + 3), (0 * X, DOSE), (0 * X, 0 * DOSE)):
        assert relative_error(cfd_weights(x, dose, continuous=True), torch.ones(70)) < 1e-6


def test_low_rank_comes_close_in_linear_time(monkeypatch):
    x, dose = dosed(1200, 2)
    monkeypatch.setattr("torchcfd.operators.dose._EXACT_ROWS", 0)
    monkeypatch.setattr("torchcfd.operators.dose._LANDMARKS", 200)
    loss = CFDLoss(continuous=True)
    weights = cfd_weights(x, dose, continuous=True, solver="low_rank", rank=300)
    assert loss(x, dose, weights) < loss(x, dose) / 20


def test_sampling_weights_set_the_margins_and_are_not_undone():
    x, dose = dosed(400, 2)
    s = torch.where(torch.arange(400) % 2 == 0, 4.0, 1.0) * (0.5 * x[:, 1]).exp()
    masses = cfd_weights(x, dose, sample_weight=s, continuous=True).numpy() / 400
    pool = (s / s.sum()).numpy()
    quadratic = dose_matrix(x, dose, pool=pool)
    assert masses @ quadratic @ masses < pool @ quadratic @ pool / 5
    np.testing.assert_allclose(masses @ x.numpy(), pool @ x.numpy(), atol=0.08)
    assert masses[::2].sum() == pytest.approx(pool[::2].sum(), abs=0.04)


@pytest.mark.slow
def test_it_compiles_whole():
    torch.compiler.reset()
    layer = CFDWeights(continuous=True, moments=1)
    loss = CFDLoss(continuous=True)

    def step(x, dose):
        return loss(x, dose, layer(x, dose))

    dose = DOSE.clone().requires_grad_()
    results = [
        torch.autograd.grad(f(X, dose), dose)[0]
        for f in (torch.compile(step, fullgraph=True, backend="aot_eager"), step)
    ]
    assert relative_error(*results) < 1e-7


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"z": DOSE.masked_fill(DOSE > 1, torch.nan)}, "z has .* NaN"),
        ({"estimand": "att"}, "no treated"),
        ({"continuous": "yes"}, "continuous must be"),
        ({"continuous": False}, "continuous=True"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        cfd_weights(**{"x": X, "z": DOSE, "continuous": True} | options)
