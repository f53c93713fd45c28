"""The solver adjusts sampling weights, and does not undo them."""

import numpy as np
import pytest
import torch

import torchcfd
from tests.reference import KERNELS, reference_weights, relative_error, sample
from torchcfd import cfd_weights, kernels

SOLVERS = ["active_set", "matrix_free", "low_rank", pytest.param("qpth", marks=pytest.mark.qpth)]


def case_control(rows=6000, seed=0):
    """A tenth of the population has the outcome, and half of the sample."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 2))
    y = random.random(rows) < 0.1
    z = x[:, 0] + 2 * random.logistic(size=rows) > 0
    chance = np.where(y, 0.45, 0.05)
    kept = random.random(rows) < chance
    return (torch.tensor(each[kept]) for each in (x, z, 1.0 * y, 1 / chance))


def noise(n, size, seed=1):
    return (size * torch.randn(n, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)).exp()


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("kernel", ["energy", "gaussian", "laplacian"])
def test_a_case_control_sample_gives_the_populations_risk(name, kernel):
    x, z, y, s = case_control()
    weights = cfd_weights(x, z, kernel, sample_weight=s, solver=name)
    for group in (z, ~z):
        risk, by_design = ((w * y)[group].sum() / w[group].sum() for w in (weights, s))
        assert y[group].mean() > 0.45 and abs(risk - by_design) < 0.02
    raw, left = (abs(torchcfd.weighted_effect(x[:, 0], z, w)) for w in (s, weights))
    assert left < raw / 10


@pytest.mark.parametrize("name", SOLVERS)
def test_equal_rows_keep_the_ratio_of_their_weights(name):
    x, z = (each.repeat_interleave(2, 0) for each in sample(30))
    s = noise(60, 1.0)
    weights = cfd_weights(x, z, sample_weight=s, solver=name, tol=1e-8)
    torch.testing.assert_close(weights[::2] * s[1::2], weights[1::2] * s[::2], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("kernel", KERNELS)
def test_the_weights_solve_the_documented_problem(kernel, solver):
    x, z = sample(150, groups=3)
    s = noise(150, 1.0)
    expected, objective = reference_weights(x, z, kernel, sample_weight=s)
    solution = torchcfd.CFDWeights(kernel, solver=solver, tol=1e-7).solve(x, z, s)
    assert relative_error(solution.weights, expected) < 1e-5
    assert solution.objective.item() == pytest.approx(objective, rel=1e-5)


def test_the_limit_fades_as_the_weights_become_constant():
    x, z = sample(400)
    plain = cfd_weights(x, z)
    assert relative_error(cfd_weights(x, z, sample_weight=torch.full((400,), 7.0)), plain) < 1e-9
    for size in (1e-4, 1e-2, 0.04):
        assert relative_error(cfd_weights(x, z, sample_weight=noise(400, size)), plain) < size


def test_weights_that_the_covariates_explain_cost_no_balance():
    x, z = sample(400)
    s = (0.7 * x[:, 1]).exp()
    explained, shuffled = (
        torchcfd.CFDLoss()(x, z, cfd_weights(x, z, sample_weight=each)) for each in (s, s.flip(0))
    )
    free = torchcfd.CFDLoss()(x, z, cfd_weights(x, z, target=x, target_weight=s))
    assert explained < 1.05 * free and shuffled > 1.2 * free


def test_an_infinite_ridge_returns_the_sampling_weights():
    x, z = sample(80)
    s = noise(80, 1.0)
    weights = cfd_weights(x, z, sample_weight=s, ridge=1e9)
    for group in (z == 0, z == 1):
        assert relative_error(weights[group], s[group] / s[group].mean()) < 1e-6


def test_order_padding_and_units_change_nothing():
    x, z = sample(300)
    s = noise(300, 1.0)
    expected = cfd_weights(x, z, sample_weight=s)
    order = noise(300, 1.0, 2).argsort()
    weights = cfd_weights(-5 * x[order].flip(1) + 3, 1 - z[order], sample_weight=9 * s[order])
    assert relative_error(weights, expected[order]) < 1e-6
    padded = cfd_weights(torch.cat([x, 9 + x]), z.repeat(2), sample_weight=torch.cat([s, 0 * s]))
    assert relative_error(padded, torch.cat([expected, 0 * s])) < 1e-6


@pytest.mark.parametrize("name", SOLVERS)
def test_gradients(name):
    x, z = sample(60, 2)
    s = noise(60, 0.8)

    def solved(x, s, target, bandwidth):
        kernel = kernels.Matern(bandwidth=bandwidth)
        solution = torchcfd.CFDWeights(kernel, solver=name, tol=1e-9).solve(x, z, s, target)
        return solution.weights, solution.objective

    inputs = [each.clone().requires_grad_() for each in (x, s, x[:7] + 0.1, x.new_tensor(2.0))]
    assert torch.autograd.gradcheck(solved, inputs, fast_mode=True, atol=1e-4)


@pytest.mark.filterwarnings("error::torchcfd.BalanceWarning")
@pytest.mark.parametrize("door", ["estimate", "tuned", "influence", "subsampling", "bootstrap", "kernel"])
def test_every_door_gives_the_populations_mean(door):
    x, _, y, s = case_control(4000)
    table = {"x": x, "y": y, "s": s}
    target = {"x": sample(300, 2)[0]}
    options = {"covariates": "x", "target": target, "sample_weight": "s", "seed": 0}
    if door == "estimate":
        effect = torchcfd.estimate(table, outcome="y", **options)
    else:
        fit = torchcfd.balance(table, tune_on="y" if door == "tuned" else None, **options)
        kind = door if door in ("subsampling", "bootstrap") else "influence"
        effect = fit.effect("y", kind, outcome_model="kernel" if door == "kernel" else None, draws=40)
    lower, upper = effect.interval
    assert lower < 0.1 < upper and upper - lower < 0.1


def test_the_printout_says_what_max_weight_bounds():
    x, z, _, s = case_control(2000)
    fit = torchcfd.balance({"x": x, "z": z, "s": s}, "z", "x", sample_weight="s", max_weight=1.5)
    assert "at most 1.5 times its row's sampling weight" in " ".join(str(fit).split())
    assert (torch.tensor(fit.weights)[z] / (s[z] / s[z].mean())).max() == pytest.approx(1.5)
