"""Loading PyKeOps, and calling it without disturbing the process: its output, cache, device and stream."""

import contextlib
import functools
import io
import logging
import os
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from torchcfd.support.concurrency import Lock, in_forked_child
from torchcfd.support.settings import diverted

_COMPILED: set[Hashable] = set()
_LOCK = Lock()


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """Send what KeOps prints to the log. Its own verbosity switch would hide compiler errors too."""
    printed = io.StringIO()
    level = logging.ERROR
    try:
        with diverted(printed):
            yield
        level = logging.DEBUG
    finally:
        if printed.getvalue():
            logging.getLogger("torchcfd").log(level, "KeOps printed:\n%s", printed.getvalue())


@functools.cache
def _cache_lock() -> Any:
    from filelock import FileLock

    folder = os.environ.get("KEOPS_CACHE_FOLDER") or os.path.expanduser("~/.cache")
    return FileLock(os.path.join(folder, "torchcfd-keops.lock"))


in_forked_child(_cache_lock.cache_clear)


@contextlib.contextmanager
def _one_at_a_time(job: Hashable) -> Iterator[None]:
    """Keep other threads out of KeOps, and other processes too while a new `job` compiles.

    KeOps has one object for each formula, and stores a call's pointers on it. Its cache has no lock either,
    and the ranks of a training run all reach a new formula at once.
    """
    with _LOCK, contextlib.ExitStack() as stack:
        if job not in _COMPILED:
            with contextlib.suppress(OSError, NotImplementedError):  # some file systems cannot lock
                stack.enter_context(_cache_lock())
        yield
    _COMPILED.add(job)


@functools.cache
def library() -> Any:
    """Return PyKeOps, or the error that importing it raised."""
    try:
        with _one_at_a_time("import"), _quiet():
            import pykeops
            import pykeops.torch
    except Exception as error:  # importing KeOps compiles, so it fails in many ways
        return error
    return pykeops


@contextlib.contextmanager
def _on_default_stream(device: torch.device, results: list[Tensor]) -> Iterator[None]:
    """Order KeOps' work, which it launches on the default stream, with the caller's stream.

    Also restore the current device, which KeOps would leave changed.
    """
    ours = torch.cuda.current_stream(device)
    default = torch.cuda.default_stream(device)
    with torch.cuda.device(device):
        if ours == default:
            yield
            return
        default.wait_stream(ours)
        try:
            with torch.cuda.stream(default):
                yield
        finally:
            ours.wait_stream(default)
        for result in results:
            result.record_stream(ours)


@contextlib.contextmanager
def running(job: Hashable, device: torch.device) -> Iterator[list[Tensor]]:
    """A context in which to call KeOps. The caller puts its results in the list that this yields.

    A `job` identifies the compiled code that the call needs.
    """
    results: list[Tensor] = []
    stream = _on_default_stream(device, results) if device.type == "cuda" else contextlib.nullcontext()
    # KeOps makes its own small tensors on the default device, and needs that to be the CPU.
    with _one_at_a_time((job, device)), _quiet(), stream, torch.device("cpu"):
        yield results
