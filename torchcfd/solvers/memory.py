"""How many n × n matrices fit, and cutting a batch to suit."""

import os
from collections.abc import Callable
from typing import TypeVar

import torch

from torchcfd.solvers.problem import Problem
from torchcfd.support import devices

Result = TypeVar("Result")
_TRIFLE = 2**24  # below this many bytes, free memory is not checked
_USABLE = 0.9  # of a GPU's free memory, since the allocator rounds up


def shortage(solver: str, rows: int, matrices: int, device: torch.device) -> str | None:
    """Say by how much one problem does not fit; None if it does."""
    needed = 8 * matrices * rows**2
    if needed < _TRIFLE:
        return None
    if device.type != "cpu":
        available = _USABLE * devices.free_memory(device)
    elif hasattr(os, "sysconf"):
        available = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    else:
        available = 2**35
    if needed <= available:
        return None
    need, has = (f"{each / 1e9:,.{0 if each > 1e10 else 2}f} GB" for each in (needed, available))
    return f"solver={solver!r} needs about {need} of memory for {rows:,} rows, and this device has {has}."


def _problems_at_once(problem: Problem, matrices: int) -> int:
    """Return how many problems stay in a CPU's cache, or fit in a GPU's memory."""
    batch, n = problem.group.shape
    device = problem.group.device
    size = min(batch, (2**21 if device.type == "cpu" else 2**26) // n**2)
    each = 8 * matrices * n**2
    if size * each >= _TRIFLE:
        size = int(min(size, _USABLE * devices.free_memory(device) / each))
    return max(1, size)


def in_parts(problem: Problem, matrices: int, work: Callable[[slice, Problem], Result]) -> list[Result]:
    """Apply `work` to parts of the batch that fit in memory, if each problem holds so many `matrices`.

    A part that runs out of memory is halved and tried again.
    """
    batch = len(problem.group)
    size = _problems_at_once(problem, matrices)
    first = 0
    results = []
    while first < batch:
        at = slice(first, first + size)
        try:
            results.append(work(at, problem if size >= batch else problem.select(at)))
            first += size
        except torch.OutOfMemoryError:
            if min(size, batch - first) == 1:
                raise
            size = (min(size, batch - first) + 1) // 2
    return results
