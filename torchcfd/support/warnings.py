"""The library's warning categories, and how they are raised."""

import contextlib
import os
import re
import sys
import warnings
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

import torch

_LIBRARIES = tuple(os.path.dirname(path) + os.sep for path in (os.path.dirname(__file__), torch.__file__))
_LIBRARIES += (contextlib.__file__,)  # which wraps the calls that have a context manager as their decorator


class _Call(NamedTuple):
    """What a public call has warned of so far."""

    doubts: list[str]
    causes: set[Hashable]


_CALLS: ContextVar[tuple[_Call, ...]] = ContextVar("calls", default=())
_IS_IGNORING = ContextVar("is_ignoring", default=False)
_IS_WITHHOLDING = ContextVar("is_withholding", default=False)


class ConvergenceWarning(UserWarning):
    """A solver stopped above its tolerance. The weights are feasible, but may not be optimal."""


class BalanceWarning(UserWarning):
    """The result is as specified, but the data or the settings make it unreliable."""


class FallbackWarning(UserWarning):
    """A faster back end is unavailable, and a slower one is used in its place."""


@contextlib.contextmanager
def noting_doubts(inherited: Iterable[str] = ()) -> Iterator[list[str]]:
    """Collect the warnings about a result, which are still raised, so that the result can repeat them.

    `inherited` are the doubts of whatever the result is made from. They were raised when that was made.
    """
    call = _Call(list(inherited), set())
    token = _CALLS.set((*_CALLS.get(), call))
    try:
        yield call.doubts
    finally:
        _CALLS.reset(token)


@contextlib.contextmanager
def ignoring_doubts() -> Iterator[None]:
    """Neither raise nor collect this thread's warnings about results. The caller sums them up itself."""
    token = _IS_IGNORING.set(True)
    try:
        yield
    finally:
        _IS_IGNORING.reset(token)


@contextlib.contextmanager
def withholding_doubts() -> Iterator[None]:
    """Let the calls inside keep their doubts in their results, and raise none. The caller sums them up."""
    calls = _CALLS.set(())
    withholding = _IS_WITHHOLDING.set(True)
    try:
        yield
    finally:
        _IS_WITHHOLDING.reset(withholding)
        _CALLS.reset(calls)


def wording_of(doubt: str) -> str:
    """A doubt without its figures, by which doubts of one kind can be told."""
    return re.sub(r"-?\d[\d.,]*", "", doubt)


def warn_of_parts(doubts_of_parts: Mapping[str, Iterable[str]], parts: str) -> None:
    """Raise withheld doubts. Of those that differ only in their figures, the first stands for all."""
    by_wording: dict[str, list[tuple[str, str]]] = {}
    for part, doubts in doubts_of_parts.items():
        for wording, doubt in {wording_of(doubt): doubt for doubt in doubts}.items():
            by_wording.setdefault(wording, []).append((part, doubt))
    for (part, doubt), *others in by_wording.values():
        like = f", and the like in {len(others)} more of the {len(doubts_of_parts)} {parts}" * bool(others)
        warn(f"For {part}{like}: {doubt}")


def warn(message: str, category: type[Warning] = BalanceWarning, cause: Hashable = None) -> None:
    """Warn, pointing at the first caller outside torchcfd and torch.

    Where two guards can detect one `cause`, only the first of them to do so warns in any one call.
    """
    if category is not FallbackWarning:
        calls = _CALLS.get()
        if _IS_IGNORING.get() or (cause is not None and any(cause in call.causes for call in calls)):
            return
        for call in calls:
            call.causes.add(cause)
            if message not in call.doubts:
                call.doubts.append(message)
        if _IS_WITHHOLDING.get():
            return
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
