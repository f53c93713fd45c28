"""The matrix-free solver on equal rows."""

import pytest
import torch

from tests.reference import reference_weights, relative_error, sample
from torchcfd import CFDWeights, kernels
from torchcfd.nn import balancing
from torchcfd.operators.operator import Operator


def with_repeats(n):
    x, z = sample(n, 2, groups=3)
    return (2 * x).round(), z


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize(
    "options", [{}, {"max_weight": 1.7}, {"estimand": "att", "focal": 2}, {"ridge": "paper"}]
)
def test_equal_rows_agree_with_piqp(options, backend, device):
    x, z = with_repeats(300)
    layer = CFDWeights("laplacian", solver="matrix_free", backend=backend, tol=1e-7, **options)
    expected, objective = reference_weights(x, z, "laplacian", **options)
    solution = layer.solve(x.to(device), z.to(device))
    assert solution.converged and relative_error(solution.weights, expected) < 1e-5
    assert solution.objective.item() == pytest.approx(objective, rel=1e-6)


def test_equal_rows_with_unequal_sampling_weights_stay_apart():
    x, z = with_repeats(300)
    sampling = 1.0 + torch.arange(300) % 2
    weights = CFDWeights(solver="matrix_free", tol=1e-7)(x, z, sampling)
    assert relative_error(weights, reference_weights(x, z, sample_weight=sampling)[0]) < 1e-6


@pytest.mark.parametrize("max_weight", [None, 1.7])
def test_each_of_equal_rows_has_its_own_gradient(max_weight, monkeypatch):
    monkeypatch.setattr(balancing, "_MERGED_ROWS", 0)
    x, z = with_repeats(80)
    pull = sample(80, 1, seed=1)[0][:, 0]
    layer = CFDWeights(kernels.Gaussian(3.0), solver="matrix_free", tol=1e-10, max_weight=max_weight)
    assert torch.autograd.gradcheck(lambda x: layer(x, z) @ pull, (x.requires_grad_(),), fast_mode=True)


def test_no_product_is_larger_than_the_distinct_rows(monkeypatch):
    sizes = []
    product = Operator.product
    monkeypatch.setattr(Operator, "product", lambda gram, v: sizes.append(v.shape[1]) or product(gram, v))
    x, z = with_repeats(30_000)
    assert CFDWeights().solve(x, z).converged
    assert 0 < max(sizes) <= len(torch.cat([x, z[:, None]], 1).unique(dim=0))
