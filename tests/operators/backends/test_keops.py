"""KeOps' CPU build.

Each formula, width, dtype and gradient compiles anew, so the tests share as few as they can.
"""

import shutil
import subprocess

import pytest
import torch

import torchcfd
from tests.constrained import dose_matrix, dosed
from tests.operators import suite
from tests.reference import KERNELS, reference_weights, relative_error, sample
from torchcfd.operators.backends import keops

slow = pytest.mark.slow


@pytest.mark.parametrize("kernel", ["energy", *(pytest.param(name, marks=slow) for name in KERNELS[1:])])
def test_products(kernel, device):
    suite.check_product(kernel, "keops", torch.float64, device)


def test_a_single_row():
    x = sample(5)[0].requires_grad_()
    actual = torchcfd.gram("energy", x, x[:1].detach() + 1, backend="keops") @ torch.ones(1)
    assert relative_error(actual, -(x - x[0] - 1).norm(dim=1)) < 1e-12
    assert torch.autograd.grad(actual.sum(), x)[0].norm(dim=1).tolist() == pytest.approx([1] * 5)


@slow
def test_single_precision(device):
    suite.check_product("energy", "keops", torch.float32, device)


@slow
def test_characteristic_function(device):
    suite.check_characteristic_function("keops", torch.float64, device)


@pytest.mark.parametrize("kernel", ["energy", *(pytest.param(name, marks=slow) for name in KERNELS[1:])])
def test_gradients(kernel, device):
    suite.check_gradient(kernel, "keops", device)


@slow
def test_a_users_kernel_with_a_parameter(device):
    suite.check_gradient(suite.RationalQuadratic().to(device), "keops", device)


@slow
def test_batches(device):
    x = sample(30, batch=(3,))[0].to(device)
    v = sample(30, 2, batch=(3,))[0].to(device)
    assert (
        relative_error(
            torchcfd.gram("energy", x, backend="keops") @ v,
            -torch.cdist(x, x, compute_mode="donot_use_mm_for_euclid_dist") @ v,
        )
        < 1e-12
    )


@slow
def test_weights_and_their_gradient(solver, device):
    x, z = sample(40)
    x[1] = x[0]
    expected = reference_weights(x, z)[0]
    gradients = []
    for backend in ("keops", "torch"):
        points = x.to(device, copy=True).requires_grad_()
        weights = torchcfd.cfd_weights(points, z.to(device), solver=solver, backend=backend, tol=1e-9)
        assert relative_error(weights, expected) < 1e-6
        gradients += torch.autograd.grad(weights.square().sum(), points)
    assert relative_error(*gradients) < 1e-6


@slow
def test_a_dose_takes_one_pass(device):
    actual = {}
    for backend in ("keops", "torch"):
        x, dose = (each.to(device).requires_grad_() for each in dosed(30))
        loss = torchcfd.CFDLoss(continuous=True, backend=backend)(x, dose)
        assert loss.item() == pytest.approx(dose_matrix(*dosed(30)).mean())
        actual[backend] = torch.column_stack(torch.autograd.grad(loss, (x, dose)))
    assert relative_error(*actual.values()) < 1e-10


@slow
@pytest.mark.skipif(not shutil.which("nvcc"), reason="needs nvcc")
@pytest.mark.parametrize(
    "formula", ["energy", "gaussian", "laplacian", "matern:2", "student:2", "cosine", "energy*dose"]
)
def test_the_generated_cuda_compiles(formula, monkeypatch, tmp_path):
    """This goes through KeOps' private code generator. It checks neither launches nor values."""
    assert keops.missing(torch.device("cpu")) is None
    import keopscore

    monkeypatch.setattr(keopscore.cuda_config, "get_cuda_version", lambda *_, **__: 13000)
    from keopscore.binders.LinkCompile import LinkCompile
    from keopscore.binders.nvrtc.Gpu_link_compile import Gpu_link_compile
    from keopscore.mapreduce.gpu import GpuReduc1D, GpuReduc1D_ranges

    monkeypatch.setattr(Gpu_link_compile, "__init__", LinkCompile.__init__)
    width = 7 if formula.endswith("dose") else 3
    x = torch.zeros(4, width)
    y = torch.zeros(5, width)
    v = torch.zeros(5, 2)
    lazy = keops.summands(formula, (), x, y, v).sum(1, call=False)
    product = lazy.callfun.formula
    # The formula's floats are variables too.
    count = len(lazy.variables)
    position = [len(variable) for variable in lazy.variables].index(len(x))
    gradient = (
        f"Grad_WithSavedForward({product}, Var({position},{width},0), Var({count},2,0), Var({count + 1},2,0))"
    )
    source = ""
    for reduction, arguments in ((product, count), (gradient, count + 2)):
        for scheme, dtype in ((GpuReduc1D, "float"), (GpuReduc1D_ranges, "double")):
            generator = scheme(reduction, [], arguments, dtype, dtype, "block_sum", 1, 1, 0, 0, 1, 0)
            generator.get_code()
            assert generator.code.count('extern "C" __global__') == 1
            source += (
                f"\nnamespace part{len(source)} {{\n" + generator.code.replace('extern "C" ', "") + "\n}"
            )
    (tmp_path / "kernels.cu").write_text(source)
    done = subprocess.run(
        ["nvcc", "-cubin", "-arch=sm_80", "kernels.cu"], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert (tmp_path / "kernels.cubin").read_bytes().count(b"GpuConv1DOnDevice") >= 4
