import os
import re
from types import SimpleNamespace

import pytest
import torch

from tests.constrained import dose_weights, dosed, least_tolerance, moment_weights
from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, cfd_weights
from torchcfd.solvers import active_set, choice, matrix_free

SEEDS = range(int(os.environ.get("TORCHCFD_EXAMPLES", 12)))


def untidy(seed):
    """With a factor's indicators, which are collinear, a repeated column, and equal rows."""
    x, z = sample(60 + 17 * (seed % 7), 2 + seed % 2, groups=2 + (seed % 5 == 0), seed=seed)
    level = torch.nn.functional.one_hot((x[:, 1].abs() * 2).long().clamp(max=2), 3)
    x = torch.cat([x.round() if seed % 4 == 3 else x, level, 2 * x[:, :1].round()], 1) if seed % 2 else x
    options = {"moments": 1 + (seed % 3 == 0), "estimand": "att" if seed % 4 == 1 and seed % 5 else "ate"}
    return x, z, options | ({"max_weight": 4.0} if seed % 6 in (2, 5) else {})


@pytest.mark.parametrize("seed", SEEDS)
def test_groups_get_the_weights_of_piqp(seed, solver, device):
    x, z, options = untidy(seed)
    least = least_tolerance(x, z, *options.values())
    options["moment_tolerance"] = (0.05 * (seed % 3 == 1)) if least < 1e-9 else 1.1 * least
    kernel = KERNELS[seed % 5]
    found = cfd_weights(x.to(device), z.to(device), kernel, solver=solver, **options)
    assert relative_error(found, moment_weights(x, z, kernel, **options)) < 1e-3


@pytest.mark.parametrize(
    "options", [{"moments": 1}, {"moments": 2, "moment_tolerance": 0.05, "max_weight": 5}]
)
def test_doses_get_the_weights_of_piqp(options, solver):
    x, dose = dosed(90)
    x[:, 1] = x[:, 1] > 0
    found = cfd_weights(x, dose, continuous=True, solver=solver, **options)
    assert relative_error(found, dose_weights(x, dose, **options)) < 1e-3


@pytest.mark.parametrize("tolerance", [0, 0.03])
@pytest.mark.parametrize("name", ["active_set", "matrix_free"])
def test_the_central_path_alone_finds_them(name, tolerance, monkeypatch):
    monkeypatch.setattr(active_set, "_ROUNDS", 0)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    x, z = sample(80)
    options = {"moments": 1, "moment_tolerance": tolerance, "max_weight": 4}
    found = cfd_weights(x, z, solver=name, backend="torch", **options)
    assert relative_error(found, moment_weights(x, z, **options)) < 1e-3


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


def test_a_level_that_the_target_lacks_gets_no_weight(solver):
    x, z = sample(90)
    x[:, 2] = (x[:, 2] > 0.5) & (z == 0)
    found = cfd_weights(x, z, estimand="att", moments=1, solver=solver)
    assert found[x[:, 2] == 1].sum() < 1e-6
    assert relative_error(found, moment_weights(x, z, estimand="att")) < 1e-3


@pytest.mark.parametrize("name", ["matrix_free", "low_rank"])
def test_large_problems_meet_them_under_sampling_weights_and_toward_a_target(name):
    x, z = sample(1100, 4)
    target = 0.8 * sample(300, 4, seed=1)[0] + 0.1
    weights = cfd_weights(x, z, sample_weight=x[:, 3].exp(), target=target, moments=2, solver=name, tol=1e-3)
    for group in (z == 0, z == 1):
        for power in (1, 2):
            means = weights[group] @ x[group] ** power / group.sum()
            torch.testing.assert_close(means, (target**power).mean(0), atol=1e-7, rtol=0)


def test_each_problem_of_a_batch_stands_alone(solver):
    x, z = sample(50, 2, batch=(3,))
    mask = torch.arange(50) < torch.tensor([[50], [41], [45]])
    layer = CFDWeights(moments=1, solver=solver)
    x[1, 41:] = torch.nan
    for weights, rows, own, labels in zip(layer(x, z, mask=mask), mask, x, z, strict=True):
        assert relative_error(weights[rows], moment_weights(own[rows], labels[rows])) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {"moments": 2},
        {"moments": 2, "moment_tolerance": 0.1, "estimand": "att"},
        {"moments": 1, "moment_tolerance": 0.02, "max_weight": 2.2},
        {"moments": 1, "moment_tolerance": 0.02, "continuous": True},
    ],
)
def test_gradients(options, solver):
    layer = CFDWeights("gaussian", ridge=0.1, solver=solver, tol=1e-10, **options)
    x, z = dosed(40, 2, seed=1)
    z = z.requires_grad_() if layer.continuous else z + x[:, 1].sin().mul(99).sin() > 0.2

    def solved(x, z, s):
        solution = layer.solve(torch.cat([x, x[:, :1]], 1), z, s if "max_weight" in options else None)
        return torch.cat([solution.weights, solution.objective[None]])

    sampling = (1 + x[:, 1].cos() / 5).requires_grad_()
    assert torch.autograd.gradcheck(solved, (x.requires_grad_(), z, sampling), fast_mode=True)


@pytest.mark.parametrize(
    "options", [{"moments": 1, "estimand": "att"}, {"moments": 2, "estimand": "ate", "max_weight": 1.5}]
)
def test_the_error_names_the_column_and_the_least_tolerance(options, solver):
    x, z = sample(60)
    x[:, 1] = x[:, 1].abs() + 4 * z
    with pytest.raises(ValueError, match=r"moments of x\[:, 1\]") as error:
        cfd_weights(x, z, solver=solver, **options)
    least = float(re.findall(r"moment_tolerance=([\d.]*\d)", str(error.value))[-1])
    assert 1 <= least / least_tolerance(x, z, *options.values()) < 1.012
    assert CFDWeights(solver=solver, moment_tolerance=least, **options).solve(x, z).converged


def test_a_dose_that_a_covariate_fixes_is_refused():
    with pytest.raises(ValueError, match=r"x\[:, 0\] × the dose.*least tolerance"):
        cfd_weights(dosed(50)[0], dosed(50)[0][:, 0].exp(), continuous=True, moments=1)


@pytest.mark.parametrize(
    "options",
    [{"moments": 1.5}, {"moments": -1}, {"moments": 1, "moment_tolerance": -1}, {"moment_tolerance": 0.1}],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match="moment"):
        CFDWeights(**options)
