"""The operator suite on the CUDA source that KeOps generates, with its launch arguments and its ranges."""

import ctypes

import pytest
import torch

import torchcfd
from tests.operators import suite
from tests.reference import KERNELS, reference_weights, relative_error, sample
from torchcfd import kernels
from torchcfd.operators.backends import keops

slow = pytest.mark.slow
DTYPES = [torch.float32, torch.float64]


@pytest.fixture(autouse=True)
def on_the_stand_in(monkeypatch):
    assert keops.library().config.gpu_available
    # The one-dimensional GPU scheme, with the data already on the device.
    monkeypatch.setattr("pykeops.torch.generic.generic_red.get_tag_backend", lambda *_: (1, 0, 1))
    launches = ctypes.CDLL("libcuda.so").stand_in_launches
    before = launches()
    yield
    assert launches() > before


def check_against_torch(kernel, batch=(), rows=70, width=3, columns=2, dtype=torch.float64):
    x, v, u = (
        sample(rows, d, batch=batch, seed=s)[0].to(dtype) for s, d in enumerate((width, columns, columns))
    )
    results = []
    for backend in ("keops", "torch"):
        product = torchcfd.gram(kernel, x.requires_grad_(), backend=backend) @ v.requires_grad_()
        results.append([product, *torch.autograd.grad(product, (x, v), u)])
    assert max(map(relative_error, *results)) < suite.TOLERANCE[dtype]


def test_the_probe():
    assert keops._probe(torch.device("cpu")) is None


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_products(kernel, dtype):
    suite.check_product(kernel, "keops", dtype, n=401)  # three blocks, the last one ragged


@pytest.mark.parametrize("kernel", ["energy", *(pytest.param(name, marks=slow) for name in KERNELS[1:])])
def test_gradients(kernel):
    suite.check_gradient(kernel, "keops")


@pytest.mark.parametrize("dtype", DTYPES)
def test_characteristic_function(dtype):
    suite.check_characteristic_function("keops", dtype)


@pytest.mark.parametrize("columns", [80, pytest.param(150, marks=slow)])
def test_many_columns(columns):
    check_against_torch("energy", columns=columns)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    "kernel", ["gaussian", *(pytest.param(k, marks=slow) for k in KERNELS if k != "gaussian")]
)
def test_batches(kernel, dtype):
    check_against_torch(kernel, batch=(3,), rows=200, dtype=dtype)


@slow
@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("kernel, width", [("energy", 100), ("student", 99), ("gaussian", 768)])
def test_wide_rows(kernel, width, batch):
    """At some widths KeOps has another scheme."""
    check_against_torch(kernel, batch, rows=20, width=width)


@slow
def test_a_users_kernel_with_a_parameter():
    suite.check_gradient(suite.RationalQuadratic(), "keops")
    check_against_torch(suite.RationalQuadratic(), batch=(2,), dtype=torch.float32)


@slow
def test_sampled_frequencies():
    normal = torch.distributions.Normal(0.0, 1.0)
    suite.check_gradient(kernels.Spectral(normal, 8, learn_frequencies=True).double(), "keops")


@pytest.mark.parametrize("solver", ["active_set", pytest.param("matrix_free", marks=slow)])
def test_a_whole_solve(solver):
    x, z = sample(40)
    x[1] = x[0]
    gradients = []
    for backend in ("keops", "torch"):
        weights = torchcfd.cfd_weights(x.requires_grad_(), z, solver=solver, backend=backend, tol=1e-9)
        assert relative_error(weights, reference_weights(x.detach(), z)[0]) < 1e-6
        gradients += torch.autograd.grad(weights.square().sum(), x)
    assert relative_error(*gradients) < 1e-6
