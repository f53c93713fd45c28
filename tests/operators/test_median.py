import pytest
import torch

import torchcfd
from tests.reference import median_bandwidth, sample
from torchcfd.operators import median


def bandwidth(x, kernel="gaussian", **options):
    return torchcfd.gram(kernel, x, **options).bandwidth.item()


@pytest.mark.parametrize("backend", ["auto", "torch"])
@pytest.mark.parametrize("n", [2, 3, 4, 5, 30, 31, 200, 2100])
@pytest.mark.parametrize("ties", [False, True])
def test_it_is_exact(n, ties, backend, device):
    x = sample(n, seed=n)[0]
    x = (x > 0.5).double() if ties else x
    for kernel in ("gaussian", "laplacian"):
        assert bandwidth(x.to(device), kernel, backend=backend) == pytest.approx(
            median_bandwidth(x, kernel), rel=1e-12
        )


def test_a_sample_of_pairs_is_close_and_ignores_the_order_of_rows(monkeypatch):
    monkeypatch.setattr(median, "_PAIRS", 2**22)
    x = sample(5000)[0].exp()
    state = torch.get_rng_state()
    actual = bandwidth(x)
    assert torch.equal(state, torch.get_rng_state())
    assert actual == pytest.approx(median_bandwidth(x, "gaussian"), rel=2e-3)
    assert actual == pytest.approx(bandwidth(x.flip(0)), rel=1e-12)


@pytest.mark.parametrize("n", [1, 10, 2100])
def test_equal_rows_get_one(n):
    assert bandwidth(torch.full((n, 2), 0.1)) == 1
