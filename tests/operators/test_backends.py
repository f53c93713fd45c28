import pytest
import torch

import torchcfd
from tests.operators import suite
from tests.reference import (
    KERNELS,
    kernel_matrix,
    median_bandwidth,
    reference_weights,
    relative_error,
    sample,
)
from torchcfd import kernels
from torchcfd.operators.backends import choice as backends
from torchcfd.operators.backends import native

DTYPES = [torch.float32, torch.float64]


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


def test_the_extension_is_built_and_chosen():
    assert torchcfd.gram("energy", torch.ones(2, 1)).backend == "native"


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_products(kernel, backend, dtype, device):
    suite.check_product(kernel, backend, dtype, device)


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_instruction_set(kernel, monkeypatch, two_threads):
    from torchcfd import _native

    x, z = sample(150)
    expected = reference_weights(x, z, kernel)[0]
    for build in _native.supported():
        monkeypatch.setattr(native, "KERNELS", build)
        for dtype in DTYPES:
            suite.check_product(kernel, "native", dtype, n=333, d=2)
            suite.check_product(kernel, "native", dtype, n=17, d=70)
            suite.check_characteristic_function("native", dtype)
        suite.check_gradient(kernel, "native")
        assert relative_error(torchcfd.cfd_weights(x, z, kernel), expected) < 1e-6
        assert relative_error(torchcfd.cfd_weights(x, z, kernel, solver="matrix_free"), expected) < 1e-3


def test_gradients_on_tiles_and_of_learned_kernels(backend, device):
    learned = [
        kernels.Gaussian([1.0, 2.0, 3.0], learnable=True),
        kernels.Sum("energy", kernels.Student(learnable=True), learnable=True),
        kernels.Rescaled("matern", [1.0, 2.0, 0.5], learnable=True),
        kernels.Spectral(sample(5)[0], learn_frequencies=True),
        suite.RationalQuadratic(),
    ]
    for kernel in ["laplacian", *(each.to(device, torch.float64) for each in learned)]:
        suite.check_gradient(kernel, backend, device)


@pytest.mark.parametrize("kernel", [*KERNELS, kernels.Spectral(sample(5)[0]), suite.RationalQuadratic()])
def test_gradients_of_the_dense_matrix(kernel):
    x, y = (sample(n, seed=n)[0].requires_grad_() for n in (4, 5))
    assert torch.autograd.gradcheck(lambda x: torchcfd.gram(kernel, x).to_dense(), (x,))
    assert torch.autograd.gradcheck(lambda x, y: torchcfd.gram(kernel, x, y).to_dense(), (x, y))


@pytest.mark.parametrize("dtype", DTYPES)
def test_characteristic_function(backend, dtype, device):
    suite.check_characteristic_function(backend, dtype, device)


def test_distances_are_differentiable_in_everything(backend):
    x, y, p, q = (
        each.requires_grad_()
        for each in (
            sample(5)[0],
            sample(6, seed=1)[0],
            torch.arange(1.0, 6).double(),
            torch.arange(1.0, 7).double(),
        )
    )
    assert torch.autograd.gradcheck(
        lambda x, y, p, q: torchcfd.squared_cfd(x, y, "gaussian", p, q, backend), (x, y, p, q)
    )
    assert torch.autograd.gradcheck(
        lambda x, t, p: torchcfd.characteristic_function(x, t, p, backend), (x, y, p)
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_squared_cfd_in_a_batch(kernel):
    x = sample(20, batch=(2, 3))[0]
    y = sample(15, seed=1)[0] + 0.5
    found = torchcfd.squared_cfd(x, y, kernel)
    both = torch.cat([x[1, 2], y])
    gram = kernel_matrix(both, both, kernel, median_bandwidth(both, kernel))
    assert found.shape == (2, 3)
    assert found[1, 2] == pytest.approx(
        gram[:20, :20].mean() + gram[20:, 20:].mean() - 2 * gram[:20, 20:].mean()
    )


def test_the_same_inputs_give_the_same_bits(two_threads):
    def run():
        x, z = sample(2100)
        weights = torchcfd.cfd_weights(x.requires_grad_(), z)
        return weights, torch.autograd.grad(weights.square().sum(), x)[0]

    assert all(map(torch.equal, run(), run()))


def test_a_missing_back_end_falls_back_with_one_warning(monkeypatch):
    monkeypatch.setattr(native, "MISSING", "Install a compiler.")
    backends._fall_back.cache_clear()
    with pytest.warns(torchcfd.FallbackWarning, match="Install a compiler") as caught:
        assert [torchcfd.gram("energy", torch.ones(2, 1)).backend for _ in range(2)] == ["torch"] * 2
    assert len(caught) == 1
    with pytest.raises(RuntimeError, match="Install a compiler"):
        torchcfd.gram("energy", torch.ones(2, 1), backend="native")
