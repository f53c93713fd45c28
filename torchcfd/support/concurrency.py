"""What lets threads and forked processes call the library."""

import contextlib
import os
import threading
from collections.abc import Callable

import torch


def in_forked_child(action: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):  # Windows has no fork
        os.register_at_fork(after_in_child=action)


class Lock(contextlib.ContextDecorator):
    """A re-entrant lock for a module to keep. A forked child finds it free, whichever thread held it."""

    def __init__(self) -> None:
        self._renew()
        in_forked_child(self._renew)

    def _renew(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        # A child that was forked inside the block, such as a DataLoader's worker, never took its new lock.
        with contextlib.suppress(RuntimeError):
            self._lock.release()


def _use_one_thread() -> None:
    """OpenMP's threads do not survive a fork, and a parallel loop in the child would wait for them forever.

    A learner may have brought an OpenMP runtime of its own, so all that are loaded get the limit.
    """
    from threadpoolctl import threadpool_limits

    torch.set_num_threads(1)
    threadpool_limits(1, "openmp")


in_forked_child(_use_one_thread)
