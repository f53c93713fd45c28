import pytest
import torch

import torchcfd
from tests.operators import suite
from tests.reference import (
    KERNELS,
    sample,
)
from torchcfd import kernels

DTYPES = [torch.float32, torch.float64]


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_products(kernel, backend, dtype, device):
    suite.check_product(kernel, backend, dtype, device)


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


def test_the_same_inputs_give_the_same_bits(two_threads):
    def run():
        x, z = sample(2100)
        weights = torchcfd.cfd_weights(x.requires_grad_(), z)
        return weights, torch.autograd.grad(weights.square().sum(), x)[0]

    assert all(map(torch.equal, run(), run()))
