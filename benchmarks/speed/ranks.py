"""A solve on two ranks against one rank. Each rank has one thread, and they communicate over loopback."""

import tempfile
import time
from pathlib import Path

import torch
import torch.distributed as dist

import torchcfd
from benchmarks.common.records import print_table
from benchmarks.speed.measure import duration, error, peak_resident, timed


def _count_traffic(traffic):
    """Count the calls that carry tensors, and the bytes of their results."""

    def counting(collective):
        def counted(result, *arguments, **options):
            collective(result, *arguments, **options)
            traffic["bytes"] += sum(
                each.nbytes for each in (result if isinstance(result, list) else [result])
            )
            traffic["calls"] += 1

        return counted

    for name in ("all_reduce", "all_gather", "broadcast"):
        setattr(dist, name, counting(getattr(dist, name)))


def _work(rank, size, folder, solver, n):
    torch.set_num_threads(1)
    dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=size)
    data = torchcfd.simulate(n, seed=0)
    traffic = {"calls": 0, "bytes": 0}
    x, z = (each.tensor_split(size)[rank] for each in (data.x, data.z))
    layer = torchcfd.CFDWeights(solver=solver, distributed=True)
    layer(x[:100], z[:100])
    _count_traffic(traffic)
    before = time.thread_time()
    seconds, solution = timed(lambda: layer.solve(x, z))
    assert solution.converged
    result = {"time": seconds, "busy": time.thread_time() - before, "memory": peak_resident()}
    torch.save(
        result | traffic | {"weights": solution.weights, "passes": solution.iterations},
        Path(folder, str(rank)),
    )
    dist.destroy_process_group()


def _run(size, solver, n):
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_work, (size, folder, solver, n), nprocs=size)
        return [torch.load(Path(folder, str(rank))) for rank in range(size)]


def _measure(solver, n):
    (alone,), (first, second) = (_run(size, solver, n) for size in (1, 2))
    weights = torch.cat([first["weights"], second["weights"]])
    return {
        "solver": solver,
        "rows": f"{n:,}",
        "one rank": f"{duration(alone['time'])}, {alone['memory'] / 1e6:.0f} MB",
        "two": f"{duration(first['time'])}, {first['memory'] / 1e6:.0f} MB",
        "speed-up": f"{alone['time'] / first['time']:.2f}×",
        "passes": int(first["passes"]),
        "each rank computes": f"{duration(first['busy'])}, {duration(second['busy'])}",
        "traffic": f"{first['bytes'] / n:.0f} bytes a row in {first['calls']} calls",
        "weights differ by": f"{error(weights, alone['weights']):.0e}",
    }


def two_against_one(options):
    sizes = {"low_rank": 400} if options.quick else {"matrix_free": 40_000, "low_rank": 1_000_000}
    print_table([_measure(solver, n) for solver, n in sizes.items()])
