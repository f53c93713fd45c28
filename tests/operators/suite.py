"""Checks that hold every back end to the dense values and gradients."""

import torch

import torchcfd
from tests.reference import kernel_matrix, median_bandwidth, relative_error, sample
from torchcfd import kernels

TOLERANCE = {torch.float32: 2e-5, torch.float64: 1e-12}


class RationalQuadratic(kernels.Kernel):
    def __init__(self):
        super().__init__(bandwidth=1.5)
        self.spread = torch.nn.Parameter(torch.tensor(0.7, dtype=torch.float64))

    def formula(self, pairs):
        return 1 / (1 + pairs.squared_distance() * self.spread)


def awkward_points(n, d=3, seed=0):
    """Far from the origin, with duplicates, and exact in float32."""
    x = sample(n, d, seed=seed)[0]
    x[n // 2] = x[0]
    return (x + 1000).float().double()


def check_product(kernel, backend, dtype, device="cpu", n=131, d=3):
    x = awkward_points(n, d)
    v = sample(n, 2, seed=1)[0]
    expected = torch.tensor(kernel_matrix(x, x, kernel, median_bandwidth(x, kernel))) @ v
    actual = torchcfd.gram(kernel, x.to(device, dtype), backend=backend) @ v.to(device, dtype)
    assert (actual.dtype, actual.device.type) == (dtype, device)
    assert relative_error(actual, expected) < TOLERANCE[dtype]


def check_gradient(kernel, backend, device="cpu"):
    x, y, v = (sample(n, d, seed=n)[0].to(device).requires_grad_() for n, d in ((7, 3), (9, 3), (9, 2)))
    parameters = list(kernel.parameters()) if isinstance(kernel, kernels.Kernel) else []

    def product(x, y, v, *_):  # gradcheck perturbs the parameters in place
        return torchcfd.gram(kernel, x, y, backend=backend) @ v

    assert torch.autograd.gradcheck(
        product, (x, y, v, *parameters), fast_mode=backend == "keops", nondet_tol=1e-12
    )


def check_characteristic_function(backend, dtype, device="cpu"):
    x = sample(70, 2)[0]
    t = 3 * sample(33, 2, seed=1)[0]
    weights = sample(70, 1, seed=2)[0][:, 0].abs()
    expected = (weights[:, None] * torch.exp(1j * (x @ t.T))).sum(0) / weights.sum()
    actual = torchcfd.characteristic_function(
        *(each.to(device, dtype) for each in (x, t, weights)), backend=backend
    )
    assert relative_error(actual, expected) < TOLERANCE[dtype]
