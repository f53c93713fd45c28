"""`estimate` on a million rows, and on two ranks.

    python -m benchmarks.league scale [--rows 100000 1000000] [--ranks-rows 200000] [--runs 5]

The table has twelve numbers and a factor of 300 levels. Every process has one thread, and each measurement
runs in fresh processes. Run it on a machine that is otherwise idle.
"""

import resource
import tempfile
import time
from pathlib import Path

import numpy as np
import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

import torchcfd
from benchmarks.common.data import coin, expit
from benchmarks.common.records import RESULTS, Records, print_table

_EFFECT = 1.0


def table(rows, run):
    random = np.random.default_rng(run)
    x = random.standard_normal((rows, 12))
    level = random.integers(300, size=rows)
    of_level = np.random.default_rng(300).standard_normal(300)[level]
    risk = np.sin(x[:, 0]) + 0.5 * x[:, 1] * x[:, 2] + (x[:, 3] > 0.5) + 0.5 * of_level
    z = coin(random, expit(0.6 * risk - 0.3 * x[:, 4]))
    return {"x": x, "level": level, "z": z, "y": risk + x[:, 5] + _EFFECT * z + random.standard_normal(rows)}


def _work(rank, ranks, rows, run, folder):
    torch.set_num_threads(1)
    if ranks > 1:
        dist.init_process_group("gloo", init_method=f"file://{folder}/store", rank=rank, world_size=ranks)
    data = {name: values[rank::ranks].copy() for name, values in table(rows, run).items()}
    start = time.perf_counter()
    with threadpool_limits(1):
        effect = torchcfd.estimate(data, "z", "y", ["x", "level"], categorical="level", distributed=ranks > 1)
    figures = {
        "seconds": time.perf_counter() - start,
        "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9,  # Linux counts in KiB
        "error": effect.estimate - _EFFECT,
        "std_error": effect.std_error,
    }
    torch.save(figures, Path(folder) / f"{rank}.pt")
    if ranks > 1:
        dist.destroy_process_group()


def measure(rows, ranks, run):
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_work, (ranks, rows, run, folder), nprocs=ranks)
        return torch.load(Path(folder) / "0.pt")


def add_arguments(parser):
    parser.add_argument("--rows", type=int, nargs="+", default=[100_000, 1_000_000])
    parser.add_argument("--ranks-rows", type=int, default=200_000)
    parser.add_argument("--runs", type=int, default=5, help="of the comparison of two ranks with one")


def main(options):
    records = Records(RESULTS / "league-scale.jsonl")
    by_size = [records.get((rows, 1, 0), measure) for rows in options.rows]
    print_table(
        [
            {
                "rows": f"{rows:,}",
                "seconds": f"{found['seconds']:.0f}",
                "over the first": f"{found['seconds'] / by_size[0]['seconds']:.1f}",
                "peak memory, GB": f"{found['gigabytes']:.1f}",
                "error": f"{found['error']:.4f} ± {found['std_error']:.4f}",
            }
            for rows, found in zip(options.rows, by_size, strict=True)
        ]
    )
    lines = []
    for run in range(options.runs):
        one, two = (records.get((options.ranks_rows, ranks, run), measure) for ranks in (1, 2))
        lines.append(
            {
                "run": run,
                "speed of two ranks": f"{one['seconds'] / two['seconds']:.2f}",
                "gap, in standard errors": f"{(two['error'] - one['error']) / one['std_error']:.2f}",
                "ratio of standard errors": f"{two['std_error'] / one['std_error']:.2f}",
            }
        )
    print_table(lines)
