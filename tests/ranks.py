"""Runs a function on two gloo ranks, over loopback."""

import datetime
import importlib
import tempfile
from pathlib import Path

import torch
import torch.distributed as dist


def _work(rank, folder, module, name, args):
    torch.set_num_threads(1)
    dist.init_process_group(
        "gloo",
        init_method=f"file://{folder}/store",
        rank=rank,
        world_size=2,
        timeout=datetime.timedelta(seconds=120),
    )
    torch.save(getattr(importlib.import_module(module), name)(*args), Path(folder) / f"{rank}.pt")
    dist.destroy_process_group()


def run_on_two_ranks(function, *args):
    """Return each rank's result. The function must be defined at the top of its module."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_work, (folder, function.__module__, function.__name__, args), nprocs=2)
        return [torch.load(Path(folder) / f"{rank}.pt", weights_only=False) for rank in range(2)]
