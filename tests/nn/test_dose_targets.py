"""A dose with a target: the weighted rows match the target's covariates times the rows' own doses."""

import numpy as np
import pytest
import torch

import torchcfd
from tests.constrained import dosed, targeted_dose_matrix, targeted_dose_weights
from tests.nn.test_doses import MODULES
from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, cfd_weights
from torchcfd.nn.moments import Columns
from torchcfd.nn.rows import Rows
from torchcfd.nn.weights import solve_with
from torchcfd.operators.binding import bind
from torchcfd.operators.differentiable import entries
from torchcfd.operators.dose import margin_weights, with_dose

X, DOSE = dosed(90)
TARGET = 0.8 * sample(40, seed=1)[0] + 0.25
TARGET_WEIGHT = 1 + TARGET[:, 1].sin() / 2
SAMPLING = 1.2 + X[:, 1].mul(99).sin()
SOLVERS = ["active_set", "matrix_free", "low_rank", pytest.param("qpth", marks=pytest.mark.qpth)]


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("kernel", KERNELS)
def test_weights_are_those_of_piqp(kernel, name, device):
    options = {"max_weight": 2.5} if kernel in KERNELS[::2] else {"ridge": 0.001}
    layer = CFDWeights(kernel, continuous=True, solver=name, tol=1e-6, **options)
    x, dose, target, target_weight = (each.to(device) for each in (X, DOSE, TARGET, TARGET_WEIGHT))
    weights = layer(x, dose, target=target, target_weight=target_weight)
    expected = targeted_dose_weights(X, DOSE, TARGET, kernel, target_weight=TARGET_WEIGHT, **options)
    assert relative_error(weights, expected) < 1e-5


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("name", MODULES)
def test_any_kernel_serves(name, backend):
    # A median bandwidth would differ, since `gram` takes the target for more rows.
    kernel = (
        torchcfd.kernels.Spectral(X[:20] / 2, bandwidth=2.0)
        if name == "sampled"
        else MODULES[name]().double()
    )
    matrix = torchcfd.gram(kernel, torch.cat([X, TARGET])).to_dense().detach().numpy()
    expected = targeted_dose_weights(X, DOSE, TARGET, matrix)
    for solver in ("active_set", "matrix_free"):
        options = {"solver": solver, "backend": backend, "tol": 1e-6}
        weights = cfd_weights(X, DOSE, kernel, target=TARGET, continuous=True, **options)
        assert relative_error(weights, expected) < 1e-5


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize(
    "options", [{"moments": 1}, {"moments": 2, "moment_tolerance": 0.05, "max_weight": 5}]
)
def test_moments_are_those_of_piqp(options, name):
    x, target = (torch.cat([each[:, :2], each[:, 2:] > 0], 1) for each in (X, TARGET))
    given = {"target_weight": TARGET_WEIGHT, **options}
    weights = cfd_weights(x, DOSE, target=target, continuous=True, solver=name, tol=1e-6, **given)
    assert relative_error(weights, targeted_dose_weights(x, DOSE, target, **given)) < 1e-5


@pytest.mark.parametrize("name", SOLVERS)
def test_moments_hold_under_sampling_weights(name):
    masses = cfd_weights(
        X, DOSE, sample_weight=SAMPLING, target=TARGET, continuous=True, moments=2, solver=name
    )
    masses = masses / len(X)
    pool = SAMPLING / SAMPLING.sum()
    for power in (1, 2):
        assert (masses @ X**power - (TARGET**power).mean(0)).abs().max() < 1e-7
        assert (masses @ DOSE**power - pool @ DOSE**power).abs() < 1e-7
        assert ((masses * (DOSE - pool @ DOSE)) @ X**power).abs().max() < 1e-7


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("sampling", [None, SAMPLING], ids=["equal", "sampled"])
@pytest.mark.parametrize("options", [{}, {"moments": 2, "moment_tolerance": 0.05, "max_weight": 5}])
def test_the_rows_as_their_own_target_change_nothing(options, sampling, name):
    rank = 30 if name == "low_rank" else None
    layer = CFDWeights("matern", continuous=True, solver=name, rank=rank, tol=1e-9, **options)
    targeted = layer.solve(X, DOSE, sampling, X, target_weight=sampling)
    expected = layer.solve(X, DOSE, sampling)
    assert relative_error(targeted.weights, expected.weights) < 1e-7
    assert relative_error(targeted.objective, expected.objective) < 1e-7


def test_the_matrix_is_centred_on_the_target_and_on_the_sampled_doses():
    pool = SAMPLING / SAMPLING.sum()
    masses = torch.cat([0 * pool, TARGET_WEIGHT / TARGET_WEIGHT.sum()])
    gram = bind(torchcfd.kernels.Energy(), torch.cat([X, TARGET])[None], "auto")[0]
    result = with_dose(gram, DOSE[None], pool[None], margin_weights(3), target=masses[None])
    expected = targeted_dose_matrix(X, DOSE, TARGET, "energy", TARGET_WEIGHT, pool.numpy())
    assert relative_error(entries(result.gram)[0], expected) < 1e-12
    assert relative_error(result.mean, -pool @ (X[:, None] - X).norm(dim=2) @ pool) < 1e-12


def test_the_objective_is_the_quadratic_form():
    solution = CFDWeights("matern", continuous=True).solve(X, DOSE, target=TARGET)
    quadratic = targeted_dose_matrix(X, DOSE, TARGET, "matern")
    masses = solution.weights.numpy() / len(X)
    penalty = 0.01 * quadratic.diagonal().mean() * masses @ masses
    assert solution.objective.item() == pytest.approx(masses @ quadratic @ masses + penalty)


def test_sampling_weights_set_the_margin_of_the_dose_and_are_not_undone():
    x, dose = dosed(400, 2)
    target = 0.7 * sample(200, 2, seed=1)[0] + 0.3
    sampling = torch.where(torch.arange(400) % 2 == 0, 4.0, 1.0) * (0.5 * dose).exp()
    masses = cfd_weights(x, dose, sample_weight=sampling, target=target, continuous=True).numpy() / 400
    pool = (sampling / sampling.sum()).numpy()
    quadratic = targeted_dose_matrix(x, dose, target, pool=pool)
    assert masses @ quadratic @ masses < pool @ quadratic @ pool / 5
    np.testing.assert_allclose(masses @ x.numpy(), target.mean(0), atol=0.08)
    assert masses @ dose.numpy() == pytest.approx(pool @ dose.numpy(), abs=0.08)
    assert masses[::2].sum() == pytest.approx(pool[::2].sum(), abs=0.04)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("moments", [None, 2])
def test_each_problem_of_a_masked_batch_stands_alone(moments, name):
    x, dose = dosed(90, 2, batch=(2,))
    target = 0.8 * sample(30, 2, seed=1, batch=(2,))[0]
    mask = torch.arange(90) >= torch.tensor([[12], [0]])
    kept = torch.arange(30) < torch.tensor([[30], [21]])
    x[~mask] = torch.nan
    dose[~mask] = torch.inf
    target[~kept] = 1e3
    layer = CFDWeights("gaussian", continuous=True, moments=moments, solver=name, tol=1e-6)
    weights = layer(x, dose, target=target, mask=mask, target_weight=kept)
    assert not weights[~mask].any()
    for b in range(2):
        rows = x[b, mask[b]], dose[b, mask[b]], target[b, kept[b]]
        expected = targeted_dose_weights(*rows, "gaussian", moments=moments)
        assert relative_error(weights[b, mask[b]], expected) < 1e-5


@pytest.mark.parametrize(
    ("kernel", "options"),
    [
        *((kernel, {}) for kernel in KERNELS),
        *((name, {"solver": "matrix_free"}) for name in MODULES),
        ("energy", {"solver": "low_rank", "rank": 8}),
        ("gaussian", {"backend": "torch", "max_weight": 1.6}),
        ("gaussian", {"moments": 1}),
        ("energy", {"moments": 2, "moment_tolerance": 0.1, "solver": "matrix_free"}),
        pytest.param("energy", {"solver": "qpth"}, marks=pytest.mark.qpth),
    ],
)
@pytest.mark.parametrize("is_sampled", [False, True])
def test_gradients_in_every_argument(is_sampled, kernel, options):
    kernel = MODULES[kernel]().double() if kernel in MODULES else kernel
    layer = CFDWeights(kernel, continuous=True, ridge=0.1, tol=1e-11, **options)

    def solved(x, dose, sampling, target, target_weight, *_):
        sampling = sampling if is_sampled else None
        solution = layer.solve(x, dose, sampling, target, target_weight=target_weight)
        return torch.cat([solution.weights, solution.objective[None]])

    given = X, DOSE, SAMPLING, TARGET, TARGET_WEIGHT
    inputs = [each.clone().requires_grad_() for each in given]
    assert torch.autograd.gradcheck(solved, (*inputs, *layer.parameters()), fast_mode=True)


def test_low_rank_comes_close_in_linear_time(monkeypatch):
    x, dose = dosed(1200, 2)
    target = 0.7 * sample(500, 2, seed=1)[0] + 0.3
    monkeypatch.setattr("torchcfd.operators.dose._EXACT_ROWS", 0)
    monkeypatch.setattr("torchcfd.operators.dose._LANDMARKS", 200)
    masses = cfd_weights(x, dose, target=target, continuous=True, solver="low_rank", rank=300).numpy() / 1200
    quadratic = targeted_dose_matrix(x, dose, target)
    assert masses @ quadratic @ masses < quadratic.mean() / 20


@pytest.mark.filterwarnings("error")
def test_a_target_of_one_row_is_not_taken_for_a_flat_kernel():
    weights = cfd_weights(X, DOSE, "gaussian", target=TARGET[:1] / 4, continuous=True)
    assert relative_error(weights, targeted_dose_weights(X, DOSE, TARGET[:1] / 4, "gaussian")) < 1e-5


def test_a_column_that_is_constant_in_the_target_is_held_at_its_value():
    target = torch.cat([TARGET[:, :2], torch.full_like(TARGET[:, :1], 0.1)], 1)
    masses = cfd_weights(X, DOSE, target=target, continuous=True, moments=1) / len(X)
    assert (masses @ X - target.mean(0)).abs().max() < 1e-7


def test_other_columns_are_held_and_a_problem_that_cannot_meet_them_gets_nan():
    target = torch.stack([TARGET, TARGET + 9])
    values = torch.cat([X.expand(2, -1, -1), target], 1)[..., :1].tanh()
    layer = CFDWeights(continuous=True, moments=1)
    weights = solve_with(layer, Rows(X, DOSE, None, None, target), Columns(values, ("a",), False)).weights
    assert (weights[0] @ values[0, :90] / 90 - values[0, 90:].mean()).abs() < 1e-7
    assert weights[1].isnan().all()


@pytest.mark.parametrize("tolerance", [0, 0.1])
def test_no_tolerance_is_offered_for_a_mean_that_is_out_of_reach(tolerance):
    target = TARGET + torch.tensor([0, 9, 0])
    with pytest.raises(ValueError, match=r"moments of x\[:, 1\].*no moment_tolerance would do"):
        cfd_weights(X, DOSE, target=target, continuous=True, moments=1, moment_tolerance=tolerance)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": TARGET * torch.nan}, "target has .* NaN"),
        ({"target": TARGET * 1e200}, "overflow on target"),
        ({"target_weight": 0 * TARGET_WEIGHT}, "target_weight is zero"),
    ],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        cfd_weights(X, DOSE, continuous=True, **{"target": TARGET} | options)


@pytest.mark.slow
def test_it_compiles_whole():
    torch.compiler.reset()
    layer = CFDWeights(continuous=True, moments=1)

    def step(target):
        return layer(X, DOSE, target=target).square().sum()

    target = TARGET.clone().requires_grad_()
    compiled = torch.compile(step, fullgraph=True, backend="aot_eager")
    assert relative_error(*(torch.autograd.grad(f(target), target)[0] for f in (compiled, step))) < 1e-7
