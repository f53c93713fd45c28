"""Process-wide settings that are changed briefly, and restored when the last thread is done with them."""

import contextlib
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TextIO

import torch

from torchcfd.support.concurrency import Lock


class _Shared(contextlib.ContextDecorator):
    """Keeps `change` in force while any thread is inside."""

    def __init__(self, change: Callable[[], contextlib.AbstractContextManager[None]]) -> None:
        self.change = change
        self.lock = Lock()
        self.users = 0
        self.undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.undo.enter_context(self.change())
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()


# From torch 2.9 each back end has its own precision switch, in addition to the older global one.
_SWITCHES: list[Any] = [
    getattr(each, "matmul", None) for each in (torch.backends.cuda, torch.backends.mkldnn)
]
_SWITCHES = _SWITCHES if hasattr(torch._C, "_get_fp32_precision_getter") else []


@contextlib.contextmanager
def _exact_products() -> Iterator[None]:
    precisions = [switch.fp32_precision for switch in _SWITCHES]
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:  # it refuses to answer once the newer switches have been used
        overall = "highest"
    if overall == "highest" and set(precisions) <= {"none", "ieee"}:
        yield
        return
    if overall != "highest":
        torch.set_float32_matmul_precision("highest")
    for switch in _SWITCHES:
        switch.fp32_precision = "ieee"
    try:
        yield
    finally:
        if overall != "highest":
            torch.set_float32_matmul_precision(overall)
        for switch, before in zip(_SWITCHES, precisions, strict=True):
            switch.fp32_precision = "none"  # "none" inherits the overall setting
            if switch.fp32_precision != before:
                switch.fp32_precision = before


# TF32 keeps ten bits in a matrix product. That is too few for distances and residuals, which are differences.
full_precision = _Shared(_exact_products)

_diversion = threading.local()


class _ByThread:
    """Stands in for ``sys.stdout``, and sends each thread's output to its diverted stream, if it has one."""

    def __init__(self, stream: TextIO | None) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        stream = getattr(_diversion, "stream", None) or self._stream
        return (lambda *_: None) if stream is None else getattr(stream, name)


@contextlib.contextmanager
def _stdout_by_thread() -> Iterator[None]:
    before = sys.stdout
    ours = sys.stdout = _ByThread(before)
    try:
        yield
    finally:
        if sys.stdout is ours:
            sys.stdout = before


_by_thread = _Shared(_stdout_by_thread)


@contextlib.contextmanager
def diverted(stream: TextIO) -> Iterator[None]:
    """Send what this thread prints to `stream`. ``contextlib.redirect_stdout`` would take every thread's."""
    before = getattr(_diversion, "stream", None)
    _diversion.stream = stream
    try:
        with _by_thread:
            yield
    finally:
        _diversion.stream = before
