"""Awkward data works, and bad arguments are named."""

import math

import pytest
import torch
from torch import nn

from tests.tuning.designs import confounded, top
from torchcfd import CFDWeights, kernels, tune

X, Z, Y = confounded(80, 3)
FIRST = torch.arange(80) == 0


class Negative(kernels.Kernel):
    def formula(self, pairs):
        return pairs.squared_distance() * pairs.squared_distance() - 50 * pairs.distance()


class Broken(nn.Linear):
    def forward(self, x):
        return super().forward(x) * math.nan


def call(**changes):
    return tune(**{"x": X, "z": Z, "y": Y, "steps": 8, "seed": 0} | changes)


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
@pytest.mark.parametrize(
    "changes",
    [
        {"x": X.numpy(), "z": Z.tolist(), "y": Y.numpy()},
        {"x": X.bfloat16(), "z": Z.bool()[:, None]},
        {"x": (10 * X).long(), "z": 2.0 * Z - 1},
        {"x": torch.cat([X, torch.ones(80, 1)], 1)},
        {"x": X.repeat(2, 1), "z": Z.repeat(2), "y": Y.repeat(2)},
        {"z": Z + 5 * FIRST},
        {"z": 0 * Z, "y": Y - 2 * Z},
        {"y": X[:, 0] > 1.2, "batch_size": 12, "steps": 20},
    ],
    ids=["arrays", "half", "integers", "constant", "duplicates", "lone row", "one group", "rare event"],
)
def test_awkward_data(changes, objective):
    tuning = call(objective=objective, kernels="energy", **changes)
    assert top(tuning) == {"x0"} and tuning.scales.isfinite().all() and 0 < tuning.ridge <= 1


@pytest.mark.parametrize("objective", ["likelihood", "held_out"])
def test_equal_rows_get_uniform_weights(objective):
    x = torch.ones(80, 3)
    torch.testing.assert_close(call(x=x, objective=objective).method(x, Z), torch.ones(80))


def test_autocast_changes_nothing():
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = call(x=X.float())
    assert torch.equal(inside.scales, call(x=X.float()).scales)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": X[:, 0]}, r"x must have shape .* has \(80,\)"),
        ({"x": X[:0]}, r"no rows: its shape is \(0, 3\)"),
        ({"x": X.masked_fill(FIRST[:, None], math.nan)}, "x has 3 NaN"),
        ({"y": Y.masked_fill(FIRST, math.inf)}, "y has 1 NaN or infinite"),
        ({"y": Y[1:]}, r"y has shape \(79,\).*one value per row"),
        ({"y": 3.0 * Z}, "constant inside every group"),
        ({"z": Y}, "Continuous treatments"),
        ({"z": torch.arange(80) // 5}, "at least 10 rows .* largest has 5"),
        ({"z": torch.arange(80) % 3, "method": CFDWeights(estimand="att")}, "needs focal="),
        ({"treatment": X}, "treatment needs one value"),
        ({"sample_weight": -Y}, "sample_weight must not be negative"),
        ({"sample_weight": 0 * Y}, "zero on every row"),
        ({"objective": "imbalance"}, "'likelihood', 'held_out'; got 'imbalance'"),
        ({"kernels": []}, "kernels is empty"),
        ({"kernels": ["energy", "gauss"]}, "got 'gauss'"),
        ({"kernels": Negative(bandwidth=1.0)}, "not positive definite"),
        ({"kernels": kernels.Encoded("energy", Broken(3, 2))}, "NaN or infinite"),
        ({"kernels": kernels.Gaussian(torch.ones(3, requires_grad=True).exp())}, "not a Parameter"),
        ({"untuned_share": 1}, "untuned_share must be .* below 1"),
        ({"validation": 0.8}, "validation must be"),
        ({"learning_rate": math.nan}, "learning_rate must be"),
        ({"steps": 0}, "steps must be"),
        ({"batch_size": 3}, "batch_size must be .* at least 10"),
        ({"learn_scales": False, "learn_ridge": False}, "nothing to learn"),
        ({"column_names": ["a"]}, "3 column.*got 1"),
    ],
)
def test_bad_values_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        call(**changes)


def test_method_must_be_a_layer():
    with pytest.raises(TypeError, match="CFDWeights layer.*got 'gaussian'"):
        call(method="gaussian")
