import os

import pytest
import torch

from tests.constrained import dose_weights, dosed, least_tolerance, moment_weights
from tests.reference import KERNELS, relative_error, sample
from torchcfd import CFDWeights, cfd_weights
from torchcfd.solvers import active_set, matrix_free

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
    weights = cfd_weights(x.to(device), z.to(device), kernel, solver=solver, **options)
    assert relative_error(weights, moment_weights(x, z, kernel, **options)) < 1e-3


@pytest.mark.parametrize(
    "options", [{"moments": 1}, {"moments": 2, "moment_tolerance": 0.05, "max_weight": 5}]
)
def test_doses_get_the_weights_of_piqp(options, solver):
    x, dose = dosed(90)
    x[:, 1] = x[:, 1] > 0
    weights = cfd_weights(x, dose, continuous=True, solver=solver, **options)
    assert relative_error(weights, dose_weights(x, dose, **options)) < 1e-3


@pytest.mark.parametrize("tolerance", [0, 0.03])
@pytest.mark.parametrize("name", ["active_set", "matrix_free"])
def test_the_central_path_alone_finds_them(name, tolerance, monkeypatch):
    monkeypatch.setattr(active_set, "_ROUNDS", 0)
    monkeypatch.setattr(matrix_free, "ROUNDS", 0)
    x, z = sample(80)
    options = {"moments": 1, "moment_tolerance": tolerance, "max_weight": 4}
    weights = cfd_weights(x, z, solver=name, backend="torch", **options)
    assert relative_error(weights, moment_weights(x, z, **options)) < 1e-3


def test_a_level_that_the_target_lacks_gets_no_weight(solver):
    x, z = sample(90)
    x[:, 2] = (x[:, 2] > 0.5) & (z == 0)
    weights = cfd_weights(x, z, estimand="att", moments=1, solver=solver)
    assert weights[x[:, 2] == 1].sum() < 1e-6
    assert relative_error(weights, moment_weights(x, z, estimand="att")) < 1e-3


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
    for weights, rows, points, labels in zip(layer(x, z, mask=mask), mask, x, z, strict=True):
        assert relative_error(weights[rows], moment_weights(points[rows], labels[rows])) < 1e-3
