import pytest
import torch

import torchcfd
from tests.operators import suite
from tests.reference import (
    KERNELS,
    kernel_matrix,
    median_bandwidth,
    sample,
)

DTYPES = [torch.float32, torch.float64]


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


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
    actual = torchcfd.squared_cfd(x, y, kernel)
    both = torch.cat([x[1, 2], y])
    gram = kernel_matrix(both, both, kernel, median_bandwidth(both, kernel))
    assert actual.shape == (2, 3)
    assert actual[1, 2] == pytest.approx(
        gram[:20, :20].mean() + gram[20:, 20:].mean() - 2 * gram[:20, 20:].mean()
    )
