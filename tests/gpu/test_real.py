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


def replayed(step, inputs, later):
    """Record the step in a CUDA graph, put the `later` values in its inputs, and replay it."""
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(3):
            step(*inputs)
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        outputs = step(*inputs)
    for given, values in zip(inputs, later, strict=True):
        given.detach().copy_(values)
    graph.replay()
    return [each.detach().cpu().double() for each in outputs]


@cuda
@pytest.mark.parametrize("options", [{}, {"kernel": "gaussian", "max_weight": 3}])
def test_the_static_solver_in_a_cuda_graph(options):
    layer = torchcfd.CFDWeights(solver="static", **options)

    def step(x, z, layer=layer):
        weights = layer(x, z)
        return weights, *torch.autograd.grad(weights.square().sum(), x)

    x, z = sample(256, 8, 3, batch=(4,))
    later = x.flip(2).square(), z.flip(1)
    inputs = x.float().cuda().requires_grad_(), z.cuda()
    exact = step(later[0].clone().requires_grad_(), later[1], torchcfd.CFDWeights(**options))
    weights, gradient = replayed(step, inputs, later)
    assert relative_error(weights, exact[0]) < 2e-3 and relative_error(gradient, exact[1]) < 2e-2

    layer.check()
    replayed(step, inputs, (x * torch.nan, z))
    with pytest.warns(torchcfd.BalanceWarning, match="NaN in 4 of"):
        layer.check()


@cuda
def test_a_reweighted_loss_in_a_cuda_graph():
    def stepping():
        criterion = torchcfd.ReweightedLoss(warm_up=4)

        def step(logits, labels):
            loss = criterion(logits[:200], labels[:200], logits[200:], labels[200:])
            return criterion.weights, *torch.autograd.grad(loss, logits)

        return step

    logits, labels = sample(300, 5, 5)
    first = logits.float().requires_grad_(), labels
    later = logits.flip(0).float().requires_grad_(), labels
    on_cpu = stepping()
    expected = [on_cpu(*given) for given in (first, first, first, later)][-1]
    actual = replayed(
        stepping(), [each.detach().cuda().requires_grad_(each.requires_grad) for each in first], later
    )
    assert max(relative_error(a, b.double()) for a, b in zip(actual, expected, strict=True)) < 2e-3


@cuda
def test_the_periodic_look_at_the_checks_does_not_wait():
    x, z = (each.cuda() for each in sample(64))
    loss = torchcfd.CFDLoss(backend="static")
    torch.cuda.set_sync_debug_mode("error")
    try:
        with pytest.warns(torchcfd.BalanceWarning, match="NaN in"):
            for _ in range(500):
                loss(x * torch.nan, z)
    finally:
        torch.cuda.set_sync_debug_mode("default")
