"""Both objectives against their definitions, written out independently."""

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.distance import cdist

from tests.tuning.designs import confounded
from torchcfd import kernels
from torchcfd.outcomes.process.regression import (
    Scored,
    normalized_gram,
    restricted_likelihood,
    unexplained_share,
)
from torchcfd.tuning.groups import Group
from torchcfd.tuning.held_out import HeldOut


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def energy_over_spread(x):
    distances = cdist(x, x)
    return -distances / distances.mean()


def test_likelihood_is_that_of_the_outcomes_contrasts():
    x, z, y = confounded(30)
    y = torch.stack([y, x[:, 1] + z], 1)
    ratios = torch.tensor([0.05, 2.0], dtype=torch.float64)
    values, signals = restricted_likelihood(normalized_gram(kernels.Energy(), x, "auto"), y, ratios)
    basis = scipy.linalg.null_space(np.ones((1, 30)))
    for column, ratio in enumerate(ratios.tolist()):
        shape = torch.tensor(basis.T @ energy_over_spread(x) @ basis + ratio * np.eye(29))
        contrasts = torch.tensor(basis.T) @ y[:, column]

        def surprise(signal, shape=shape, contrasts=contrasts):
            return -torch.distributions.MultivariateNormal(0 * contrasts, signal * shape).log_prob(contrasts)

        best = signals[column]
        assert float(values[column]) + 14.5 * np.log(2 * np.pi * np.e / 29) == pytest.approx(surprise(best))
        assert surprise(best) < min(surprise(0.99 * best), surprise(1.01 * best))


@pytest.mark.parametrize("name", ["energy", "gaussian", "laplacian", "matern", "student"])
def test_likelihood_gradient_matches_finite_differences(name):
    x, _, y = confounded(15, 3)

    def value(scales, ratio):
        matrix = normalized_gram(kernels.as_kernel(name), x * scales, "auto")
        return restricted_likelihood(matrix, y[:, None], ratio)[0]

    point = [torch.tensor(each, dtype=torch.float64, requires_grad=True) for each in ([1, 0.5, 2], [0.2])]
    assert torch.autograd.gradcheck(value, point)


def test_an_outcome_that_is_constant_in_a_batch_adds_nothing():
    x = confounded(15, 3)[0].requires_grad_()
    matrix = normalized_gram(kernels.Energy(), x, "auto")
    value, _ = restricted_likelihood(matrix, torch.ones(15, 1).double(), torch.ones(1).double())
    value.sum().backward()
    assert value.item() == 0 and not x.grad.any()


def test_unexplained_share_is_the_error_of_refitting_without_each_row():
    x, _, y = confounded(20, 2)
    matrix = energy_over_spread(x)
    values = y.numpy()

    def left_out(row, ratio):
        rest = np.arange(20) != row
        system = np.ones((20, 20))
        system[:19, :19] = matrix[np.ix_(rest, rest)] + ratio * np.eye(19)
        system[19, 19] = 0
        return values[row] - np.r_[matrix[row, rest], 1] @ np.linalg.solve(system, np.r_[values[rest], 0])

    least = min(sum(left_out(row, ratio) ** 2 for row in range(8)) for ratio in np.logspace(-3, 3, 13))
    of_mean = sum((values[row] - np.delete(values, row).mean()) ** 2 for row in range(8))
    actual = unexplained_share(kernels.Energy(), [Scored(x, y[:, None], 8)], "auto")
    assert actual == pytest.approx(least / of_mean, rel=1e-6)


def test_held_out_gradient_goes_through_the_solver():
    x, _, y = confounded(40, 3)
    objective = HeldOut([Group(x, y[:, None])], 12, "auto", None)
    kernel = kernels.Rescaled("energy", torch.ones(3, dtype=torch.float64), learnable=True)
    objective(kernel, seeded()).backward()
    for parameter, index in (kernel.log_scales, 0), (kernel.log_scales, 2), (objective.log_ratio, ()):
        ends = []
        for step in 1e-6, -2e-6:
            parameter.data[index] += step
            ends.append(objective(kernel, seeded()).item())
        parameter.data[index] += 1e-6
        assert parameter.grad[index].item() == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-4)
    assert kernel.log_scales.grad[0] < 0  # more of the column that matters lowers the error


def test_held_out_error_of_uniform_weights_on_unit_noise_is_one():
    values = torch.randn(5000, 23, generator=seeded(), dtype=torch.float64)
    objective = HeldOut([Group(values[:, :3], values[:, 3:])], 32, "auto", 1e6)
    random = seeded(1)
    mean = np.mean([objective(kernels.Energy(), random).item() for _ in range(5)])
    assert mean == pytest.approx(1, abs=4 * np.sqrt(2 / (5 * 48 * 20)))


@pytest.mark.parametrize(("rows", "size"), [(10, 10), (13, 10), (100, 12)])
def test_batches_repeat_no_row_and_favour_none(rows, size):
    drawn = Group(torch.zeros(rows, 1), torch.zeros(rows, 1)).random_rows(20_000, size, seeded())
    assert (drawn.sort(1).values.diff(dim=1) > 0).all()
    chance = size / rows
    error = np.sqrt(chance * (1 - chance) / 20_000)
    np.testing.assert_allclose(drawn.flatten().bincount() / 20_000, chance, atol=4.5 * error)
