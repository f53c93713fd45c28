"""Checks that never wait for the device.

What they find is added up there. Now and then the totals are sent to the host, and a later call reads them
once they have arrived. So a fault is reported some calls after it happened.
"""

import json
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torchcfd.support.concurrency import Lock
from torchcfd.support.ops import as_text, is_eager, operator
from torchcfd.support.warnings import BalanceWarning, ConvergenceWarning, warn

CALLS_PER_LOOK = 50
_MOST_TALLIES = 1024
_CATEGORIES = {category.__name__: category for category in (BalanceWarning, ConvergenceWarning)}
_LOCK = Lock()
Self = TypeVar("Self", bound="Watched")


class Watch(NamedTuple):
    """Something to count. Its message may hold ``{}``, for words such as "3 of the last 50 problems"."""

    message: str
    category: str = BalanceWarning.__name__
    tolerated: float = 0.0  # the share of the problems that may have it unreported
    is_once: bool = False


class _Tally:
    """The totals only grow, so a CUDA graph that has recorded the addition keeps counting."""

    def __init__(self, watches: tuple[Watch, ...], device: torch.device) -> None:
        self.watches = watches
        with torch.inference_mode(False):
            # The last entry counts all problems.
            self.totals = torch.zeros(len(watches) + 1, dtype=torch.int64, device=device)
        self.reported = [0] * len(self.totals)
        self.told: set[Watch] = set()
        self.calls = 0
        self.sent: tuple[Tensor, Any] | None = None

    def add(self, counts: Tensor) -> None:
        self.totals.add_(counts)
        if counts.is_cuda and torch.cuda.is_current_stream_capturing():
            return
        self.calls += 1
        if self.sent is None and self.calls % CALLS_PER_LOOK == 0:
            self.sent = self.totals.to("cpu", non_blocking=True, copy=True), _event_after_copy(counts.device)
        if self.sent is not None and (self.sent[1] is None or self.sent[1].query()):
            self.report(self.sent[0])

    def report(self, totals: Tensor) -> None:
        self.sent = None
        now = totals.tolist()
        *counts, problems = (total - before for total, before in zip(now, self.reported, strict=True))
        self.reported = now
        for watch, count in zip(self.watches, counts, strict=True):
            if count > watch.tolerated * problems and watch not in self.told:
                if watch.is_once:
                    self.told.add(watch)
                warn(watch.message.format(f"{count:,} of the last {problems:,}"), _CATEGORIES[watch.category])


def _event_after_copy(device: torch.device) -> Any:
    if device.type == "cpu":
        return None
    event = torch.Event(device)
    event.record(torch.accelerator.current_stream(device))
    return event


_TALLIES: dict[tuple[str, tuple[Watch, ...], torch.device], _Tally] = {}


def _add(flags: Tensor, watches: tuple[Watch, ...], owner: str) -> Tensor:
    """`flags` has a row for each of the `watches`, and last a row that is all true."""
    key = owner, watches, flags.device
    with _LOCK:
        if key not in _TALLIES:
            if len(_TALLIES) >= _MOST_TALLIES:
                del _TALLIES[next(iter(_TALLIES))]
            _TALLIES[key] = _Tally(watches, flags.device)
        _TALLIES[key].add(flags.sum(1))
    return flags.new_zeros((), dtype=torch.float32)


@operator(fake=lambda flags, watches, owner: flags.new_empty((), dtype=torch.float32))
def add_to_tally(flags: Tensor, watches: str, owner: str) -> Tensor:
    return _add(flags, tuple(map(Watch._make, json.loads(watches))), owner)


def report_now(owner: str) -> None:
    """Wait for the device, and warn of whatever has not been reported yet."""
    with _LOCK:
        for (name, _, _), tally in list(_TALLIES.items()):
            if name == owner:
                tally.report(tally.totals)


class Deferred:
    """The checks of one call. Each marks some of its B problems."""

    def __init__(self, owner: str) -> None:
        self.owner = owner
        self.flags: list[Tensor] = []
        self.watches: list[Watch] = []
        self.invalid: Tensor | None = None

    def watch(self, flags: Tensor, watch: Watch) -> None:
        self.flags.append(flags)
        self.watches.append(watch)

    def error(self, flags: Tensor, cause: str) -> None:
        """What would otherwise be an error. The caller makes the result of such a problem NaN."""
        self.watch(flags, Watch(cause + " The result is NaN in {} problems."))
        self.invalid = flags if self.invalid is None else self.invalid | flags

    def count(self) -> Tensor:
        """Return a zero. Using it keeps a compiler from dropping the checks."""
        flags = torch.stack([*self.flags, torch.ones_like(self.flags[0])])
        if not torch.compiler.is_compiling() and is_eager(flags) and not flags.is_meta:
            return _add(flags, tuple(self.watches), self.owner)
        return add_to_tally(flags, as_text(tuple(self.watches)), self.owner)

    def nan_where_invalid(self, like: Tensor) -> Tensor:
        """Count, and return a term (B,) to add to the results."""
        assert self.invalid is not None
        return torch.where(self.invalid, torch.nan, self.count().to(like.dtype))


class Watched(nn.Module):
    """A module that may defer its checks."""

    _name: str

    def check(self) -> None:
        """Wait for the device, and warn now of whatever the static solver or back end has found.

        They warn by themselves every 50 calls, and on ``eval()``. Call this where no Python runs between
        the steps, as in the replays of a CUDA graph.
        """
        report_now(self._name)

    def train(self: Self, mode: bool = True) -> Self:
        if not mode:
            self.check()
        return super().train(mode)
