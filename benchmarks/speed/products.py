"""The Gram product and its gradient, in float32."""

import torch

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed.measure import duration, error, in_fresh_process, timed
from torchcfd import kernels
from torchcfd.operators.backends import native


def _inputs(n, width, device):
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(n, width, generator=generator) / width**0.5
    return x.to(device), torch.randn(n, 1, generator=generator).to(device)


def _ours(name, x, v, backend="auto"):
    kernel = kernels.Energy() if name == "energy" else kernels.Gaussian(1.0)
    return torchcfd.gram(kernel, x, backend=backend) @ v


def _tile(name, rows, x, v):
    distances = torch.cdist(rows, x)
    return -(distances @ v) if name == "energy" else (-distances.square()).exp() @ v


def _height(x):
    return 64 if x.device.type == "cpu" else 4096


def _tiled(name, x, v):
    return torch.cat([_tile(name, rows, x, v) for rows in x.split(_height(x))])


def _tiled_gradient(name, x, v):
    x = x.clone().requires_grad_()
    for rows, left in zip(torch.arange(len(x)).split(_height(x)), v.split(_height(x)), strict=True):
        (left * _tile(name, x[rows], x, v)).sum().backward()
    return x.grad


def _our_gradient(name, x, v):
    x = x.clone().requires_grad_()
    return torch.autograd.grad((v * _ours(name, x, v)).sum(), x)[0]


def _measure_against_peers(name, x, v):
    exact = _tile(name, x[:200].double(), x.double(), v.double())
    ours, product = timed(lambda: _ours(name, x, v), 9)
    row = {"kernel": name, "torchcfd": duration(ours), "error": f"{error(product[:200], exact):.0e}"}
    for peer, run in (
        ("KeOps", lambda: _ours(name, x, v, "keops")),
        ("tiled cdist", lambda: _tiled(name, x, v)),
    ):
        seconds, product = timed(run, 3)
        row[peer] = f"{duration(seconds)}, {seconds / ours:.1f}× (error {error(product[:200], exact):.0e})"
    if x.device.type == "cpu" and native.KERNELS:
        threads = torch.get_num_threads()
        n, width = x.shape
        seconds, operations = timed(lambda: native.KERNELS.fma_burst(10**7, threads), 5)
        # Each pair needs a subtraction and a multiply-add per column, and a multiply-add on either side.
        needed = n * n / 2 * (3 * width + 4)
        peak = operations / seconds
        row["share of FMA peak"] = f"{needed / ours / peak:.0%} of {peak / 1e9:.0f} GFlop/s"
        return row, ours
    return row, None


def against_peers(options):
    x, v = _inputs(500 if options.quick else 20_000, 10, options.device)
    measured = {name: _measure_against_peers(name, x, v) for name in ("energy", "gaussian")}
    threads = torch.get_num_threads()
    for name, (row, seconds) in measured.items():
        if seconds:
            row[f"{threads} threads against 1"] = f"{in_one_thread(name, len(x)) / seconds:.2f}×"
    print_table([row for row, _ in measured.values()])


def _time_one_thread(name, n):
    torch.set_num_threads(1)
    x, v = _inputs(n, 10, "cpu")
    return timed(lambda: _ours(name, x, v), 9)[0]


def in_one_thread(name, n):
    """Use a fresh process, because qpth's batched LU crashes once the number of threads has been set."""
    return in_fresh_process(_time_one_thread, name, n)[0]


def _measure_width(name, width, options):
    x, v = _inputs(300 if options.quick else 8000, width, options.device)
    row = {"kernel": name, "width": width}
    for task, ours, theirs in (("product", _ours, _tiled), ("with gradient", _our_gradient, _tiled_gradient)):
        (seconds, result), (peer, expected) = (
            timed(lambda run=run: run(name, x, v), 2) for run in (ours, theirs)
        )
        assert error(result, expected) < 1e-2
        row[task] = f"{duration(seconds)}, {peer / seconds:.1f}× tiled cdist"
    return row


def across_widths(options):
    print_table(
        [_measure_width(name, width, options) for name in ("energy", "gaussian") for width in (10, 64, 384)]
    )
