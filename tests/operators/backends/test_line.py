import pytest
import torch

import torchcfd
from tests.reference import relative_error, sample
from torchcfd.operators.backends import native


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("is_symmetric", [True, False])
def test_one_column_with_ties_agrees_with_all_pairs(is_symmetric, dtype, device, monkeypatch):
    monkeypatch.setattr(native, "call", None)  # which would visit all pairs
    x, y = (sample(n, 1, seed=n, batch=(2,))[0].round(decimals=2).to(dtype) for n in (1100, 1000))
    v = sample(1100 if is_symmetric else 1000, 3, batch=(2,))[0].to(dtype)

    def with_gradients(product, *inputs):
        inputs = [each.clone().requires_grad_() for each in inputs]
        actual = product(*inputs)
        return actual, *torch.autograd.grad(actual.square().sum(), inputs, materialize_grads=True)

    def ours(x, y, v):
        return torchcfd.gram("energy", x, None if is_symmetric else y) @ v

    def plainly(x, y, v):
        return -(x - (x if is_symmetric else y).mT).abs() @ v

    actual = with_gradients(ours, *(each.to(device) for each in (x, y, v)))
    for value, expected in zip(
        actual, with_gradients(plainly, x.double(), y.double(), v.double()), strict=True
    ):
        assert not expected.any() or relative_error(value, expected) < 100 * torch.finfo(dtype).eps


def test_a_hundred_thousand_rows_match_a_closed_form():
    n = 100_000
    places = torch.randperm(n, generator=torch.Generator().manual_seed(0)).double()
    expected = -(places * (places + 1) + (n - 1 - places) * (n - places)) / 2
    assert (
        relative_error(torchcfd.gram("energy", places[:, None]) @ torch.ones_like(places), expected) < 1e-12
    )
