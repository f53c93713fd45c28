"""The library's warning categories, and how they are raised."""

import contextlib
import os
import sys
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from types import FrameType

import torch

_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__))
_NOTEBOOKS: ContextVar[tuple[list[str], ...]] = ContextVar("notebooks", default=())


class ConvergenceWarning(UserWarning):
    """A solver stopped above its tolerance. The weights are feasible, but may not be optimal."""


class BalanceWarning(UserWarning):
    """The result is as specified, but the data or the settings make it unreliable."""


class FallbackWarning(UserWarning):
    """A faster back end is unavailable, and a slower one is used in its place."""


@contextlib.contextmanager
def noting_doubts() -> Iterator[list[str]]:
    """Keep the warnings about results, which are still raised, so that a printout can repeat them."""
    doubts: list[str] = []
    token = _NOTEBOOKS.set((*_NOTEBOOKS.get(), doubts))
    try:
        yield doubts
    finally:
        _NOTEBOOKS.reset(token)


def warn(message: str, category: type[Warning] = BalanceWarning) -> None:
    """Warn, pointing at the first caller outside torchcfd and torch."""
    for doubts in _NOTEBOOKS.get():
        if category is not FallbackWarning and message not in doubts:
            doubts.append(message)
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)
