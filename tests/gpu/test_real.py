"""These run wherever there is a GPU."""

import pytest
import torch

import torchcfd
from tests.gpu.doors import DOORS, distance, through
from tests.reference import relative_error, sample

cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
mps = pytest.mark.skipif(not torch.backends.mps.is_available(), reason="needs a Mac's GPU")


@pytest.mark.filterwarnings("ignore:device=:torchcfd.FallbackWarning")
@pytest.mark.parametrize("gpu", [pytest.param("cuda", marks=cuda), pytest.param("mps", marks=mps)])
def test_every_door_under_tf32(gpu):
    expected = {name: through(name, "cpu") for name in DOORS}
    torch.set_float32_matmul_precision("high")
    try:
        errors = {name: distance(through(name, gpu), expected[name]) for name in DOORS}
    finally:
        torch.set_float32_matmul_precision("highest")
    assert not {
        name: each for name, each in errors.items() if not each < (1e-2 if "encoded" in name else 1e-3)
    }


@cuda
def test_a_side_stream_on_the_last_gpu():
    device = torch.device("cuda", torch.cuda.device_count() - 1)
    before = torch.cuda.current_device()
    x = sample(500)[0]
    v = sample(500, 150)[0]
    late = torch.zeros_like(x, device=device)
    given = [x.to(device), v.to(device)]
    torch.cuda.synchronize(device)
    with torch.cuda.stream(torch.cuda.Stream(device)):
        torch.cuda._sleep(10**8)
        actual = (torchcfd.gram("energy", late.copy_(given[0])) @ given[1]).cpu()
    assert relative_error(actual, torchcfd.gram("energy", x) @ v) < 1e-12
    assert torch.cuda.current_device() == before


@cuda
def test_the_memory_of_a_wide_embedding():
    x, z = (each.cuda() for each in sample(128, 768, batch=(64,)))
    x = (x + 100 * z[..., None]).float().requires_grad_()
    torch.cuda.reset_peak_memory_stats()
    torchcfd.CFDLoss()(x, z).sum().backward()
    assert torch.cuda.max_memory_allocated() < 2**30
