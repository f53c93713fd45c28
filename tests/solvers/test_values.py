import pytest
import torch

import torchcfd
from tests.data import read
from tests.reference import KERNELS, Program, reference_weights, relative_error, sample
from torchcfd import CFDWeights, ConvergenceWarning, kernels
from torchcfd.solvers import active_set, matrix_free

ACCURACY = {"active_set": 1e-6, "qpth": 1e-6, "matrix_free": 1e-3}


def assert_feasible(weights, z):
    assert weights.min() >= 0
    for label in z.unique():
        assert weights[z == label].mean().item() == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("kernel", KERNELS)
def test_default_settings_agree_with_piqp(kernel, solver, device):
    x, z = sample(250, 4)
    expected, objective = reference_weights(x, z, kernel)
    solution = CFDWeights(kernel, solver=solver).solve(x.to(device), z.to(device))
    assert (solution.solver, bool(solution.converged), solution.weights.device.type) == (solver, True, device)
    assert relative_error(solution.weights, expected) < ACCURACY[solver]
    assert relative_error(solution.weights, expected) < solution.residual + 1e-8
    assert solution.objective.item() == pytest.approx(objective, rel=1e-5)
    assert_feasible(solution.weights.cpu(), z)


def test_single_precision_passes_agree_with_piqp():
    x, z = sample(1100, 6)
    expected = reference_weights(x, z, "laplacian")[0]
    for tol in (1e-3, 1e-7):
        assert (
            relative_error(torchcfd.cfd_weights(x, z, "laplacian", solver="matrix_free", tol=tol), expected)
            < tol
        )


def test_poor_overlap_where_most_weights_are_zero():
    x, z = sample(1300, groups=13)
    x = x + 2 * (z == 12)[:, None]
    z = z == 12
    expected = torchcfd.cfd_weights(x, z, estimand="att")
    assert (expected == 0).sum() > 1000
    assert relative_error(torchcfd.cfd_weights(x, z, estimand="att", solver="matrix_free"), expected) < 1e-3


SAMPLING = sample(90, 1, seed=3)[0][:, 0].abs() + 0.1
TARGET = sample(35, seed=4)[0] + 0.5


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    ("groups", "settings", "arguments"),
    [
        (2, {"three_way": False}, {}),
        (2, {"estimand": "att"}, {}),
        (2, {"estimand": "atc", "max_weight": 3}, {"sample_weight": SAMPLING}),
        (2, {"ridge": "paper"}, {}),
        (4, {"max_weight": 1.5}, {}),
        (3, {"estimand": "att", "focal": 1}, {}),
        (3, {}, {"sample_weight": SAMPLING}),
        (1, {}, {"target": TARGET}),
        (2, {}, {"target": TARGET, "target_weight": SAMPLING[:35], "sample_weight": SAMPLING}),
    ],
)
def test_every_form_of_problem(groups, settings, arguments, solver, backend, device):
    x, z = sample(90, groups=groups)
    expected, objective = reference_weights(x, z, "laplacian", **settings, **arguments)
    layer = CFDWeights("laplacian", solver=solver, backend=backend, tol=1e-7, **settings)
    solution = layer.solve(
        x.to(device), z.to(device), **{name: each.to(device) for name, each in arguments.items()}
    )
    assert relative_error(solution.weights, expected) < 1e-6
    assert solution.objective.item() == pytest.approx(objective, rel=1e-8)


@pytest.mark.parametrize("max_weight", [None, 2.0])
def test_the_safeguard_alone_finds_the_optimum(max_weight, monkeypatch):
    monkeypatch.setattr(active_set, "_ROUNDS", 0)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    x, z = sample(120, groups=3)
    expected = reference_weights(x, z, "gaussian", ridge=1e-4, max_weight=max_weight)[0]
    for solver in ("active_set", "matrix_free"):
        weights = torchcfd.cfd_weights(
            x, z, "gaussian", ridge=1e-4, max_weight=max_weight, solver=solver, backend="torch"
        )
        assert relative_error(weights, expected) < ACCURACY[solver]


@pytest.mark.parametrize("ridge", [0, 1e-9, 1e-6, 1e-4, 1, 1e6])
@pytest.mark.parametrize("kernel", ["energy", "gaussian"])
def test_no_ridge_makes_a_solver_fail(kernel, ridge, solver):
    x, z = sample(120, 2)
    program = Program(x, z, kernel, ridge=ridge)
    weights = torchcfd.cfd_weights(x, z, kernel, ridge=ridge, solver=solver)
    assert_feasible(weights, z)
    assert program.objective(weights) < program.objective(program.solve()) + 1e-6 * program.objective(
        torch.ones(120)
    )


def test_the_papers_ridge_with_a_smooth_kernel_on_real_rows(solver):
    table = read("pension401k.csv").sample(400 if solver == "qpth" else 700, random_state=0)
    x = table.drop(columns=["e401", "p401", "net_tfa"])
    x = torch.tensor(((x - x.min()) / (x.max() - x.min())).to_numpy())
    z = torch.tensor(table.e401.to_numpy())
    program = Program(x, z, "gaussian", ridge="paper")
    weights = torchcfd.cfd_weights(x, z, "gaussian", ridge="paper", solver=solver)
    assert_feasible(weights, z)
    unweighted = program.objective(torch.ones(len(z)))
    assert program.objective(weights) < program.objective(program.solve()) + 1e-6 * unweighted


def test_too_few_iterations_warn_and_stay_feasible(solver):
    x, z = sample(200)
    with pytest.warns(ConvergenceWarning, match=r"residual is \d.*ridge.*max_iter"):
        solution = CFDWeights("gaussian", ridge=1e-6, solver=solver, max_iter=1).solve(x, z)
    assert not solution.converged
    assert solution.residual > 1e-3
    assert_feasible(solution.weights, z)


def test_an_indefinite_kernel_is_not_passed_off_as_solved(solver):
    class Bump(kernels.Kernel):
        def formula(self, pairs):
            return (-pairs.squared_distance() * pairs.squared_distance() * pairs.squared_distance()).exp()

    x, z = sample(100)
    with pytest.warns(ConvergenceWarning, match="positive definite"):
        assert_feasible(torchcfd.cfd_weights(x, z, Bump(), solver=solver), z)


@pytest.mark.parametrize("max_weight", [1, 1 + 1e-6, 1.01, 2])
def test_tight_bounds(max_weight, solver):
    x, z = sample(60)
    weights = torchcfd.cfd_weights(x + 3 * z[:, None], z, max_weight=max_weight, solver=solver)
    assert weights.max() <= max_weight
    assert_feasible(weights, z)
    assert relative_error(weights, reference_weights(x + 3 * z[:, None], z, max_weight=max_weight)[0]) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_an_optimum_with_every_weight_on_a_bound(solver, backend):
    x = torch.tensor([-0.7037, -0.5357, -0.1321, 0.1049, 0.1257, 0.3616, 0.6404, 0.9471, 1.304]).double()[
        :, None
    ]
    z = torch.arange(9) // 8
    options = {"estimand": "att", "max_weight": 2}
    expected = reference_weights(x, z, "matern", **options)[0]
    assert set(expected[:8].round(decimals=6).tolist()) == {0, 2}
    weights = torchcfd.cfd_weights(x, z, "matern", solver=solver, backend=backend, **options)
    assert relative_error(weights, expected) < 1e-6


def test_tiny_groups_do_not_loosen_the_tolerance_of_a_large_one():
    x = sample(60, 1)[0]
    z = torch.arange(60).clamp(max=3)
    options = {"ridge": 100, "three_way": False, "target": x[:1] + 0.5}
    weights = torchcfd.cfd_weights(x, z, solver="matrix_free", **options)
    assert relative_error(weights, reference_weights(x, z, **options)[0]) < 1e-3


def test_a_resample_gives_duplicates_equal_weights(solver):
    x, z = sample(50)
    rows = torch.randint(50, (120,), generator=torch.Generator().manual_seed(0))
    weights = torchcfd.cfd_weights(x[rows], z[rows], solver=solver)
    assert ((weights[:, None] - weights).abs() * (rows[:, None] == rows)).max() < 10 * ACCURACY[solver]
