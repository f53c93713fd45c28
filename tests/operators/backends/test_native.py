import pytest
import torch

import torchcfd
from tests.operators import suite
from tests.reference import (
    KERNELS,
    reference_weights,
    relative_error,
    sample,
)
from torchcfd.operators.backends import native

DTYPES = [torch.float32, torch.float64]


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
