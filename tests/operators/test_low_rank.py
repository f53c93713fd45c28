import pytest
import torch

import torchcfd
from tests.reference import KERNELS, reference_weights, relative_error, sample
from torchcfd import CFDWeights, kernels
from torchcfd.operators import low_rank


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("kernel", KERNELS)
def test_full_rank_is_exact(kernel, backend, device):
    x, z = sample(80, groups=3)
    solution = CFDWeights(kernel, solver="low_rank", backend=backend, tol=1e-7).solve(
        x.to(device), z.to(device)
    )
    assert solution.approximation_error < 1e-8
    assert relative_error(solution.weights, reference_weights(x, z, kernel)[0]) < 1e-6


def test_the_error_falls_with_the_rank_as_reported():
    x, z = sample(800)
    exact = torchcfd.cfd_weights(x, z, "matern")
    solutions = [CFDWeights("matern", solver="low_rank", rank=rank).solve(x, z) for rank in (16, 64, 256)]
    reported = [each.approximation_error for each in solutions]
    errors = [relative_error(each.weights, exact) for each in solutions]
    gram = torchcfd.gram("matern", x).to_dense()
    spectrum = torch.linalg.eigvalsh(gram - gram.mean(0) - gram.mean(1, keepdim=True) + gram.mean())
    for rank, error in zip((16, 64, 256), reported, strict=True):
        best = spectrum[:-rank].sum() / spectrum.sum()  # no factor of this rank misses less
        assert best < error < 5 * best
    assert errors[0] > errors[1] > errors[2]


def test_weights_do_not_pile_up_on_the_landmarks():
    x, z = sample(1500, 10)
    exact, actual = (torchcfd.cfd_weights(x, z, **each) for each in ({}, {"solver": "low_rank", "rank": 64}))
    assert actual.std() < exact.std()
    assert actual.max() < exact.max()


def test_a_spectral_kernel_is_exact_at_twice_its_frequencies():
    x, z = sample(400)
    kernel = kernels.Spectral(torch.distributions.Normal(0.0, 3.0), 20)
    weights = torchcfd.cfd_weights(x, z, kernel, solver="low_rank", rank=64)
    assert relative_error(weights, torchcfd.cfd_weights(x, z, kernel)) < 1e-3


@pytest.mark.parametrize("backend", ["auto", "torch"])
def test_a_single_precision_factor_with_a_target(backend, monkeypatch):
    x, z = sample(300, batch=(2,))
    layer = CFDWeights(solver="low_rank", rank=50, backend=backend, tol=1e-6)
    expected = layer(x, z, target=x[0, :40] + 0.3)
    monkeypatch.setattr(low_rank, "_FLOAT64_ENTRIES", 0)
    assert 0 < relative_error(layer(x, z, target=x[0, :40] + 0.3), expected) < 1e-4


def test_gradcheck():
    x, z = sample(30, 2)
    layer = CFDWeights(solver="low_rank", rank=8, tol=1e-10)
    assert torch.autograd.gradcheck(lambda x: layer(x, z), (x.requires_grad_(),), fast_mode=True)
