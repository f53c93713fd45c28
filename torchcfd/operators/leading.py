"""Lets code that knows nothing of ranks work on a sharded `Operator`.

Only the first rank runs that code, so rounding cannot make the ranks take different branches. The others hold
copies of its operators and their `Split`s, and repeat each call that needs their share of the rows.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar, cast

from torch import Tensor

from torchcfd.operators.operator import Operator

Result = TypeVar("Result")
_REPEATED: tuple[str, ...] = ("select", "on_rows", "on_columns", "in_float32", "product", "split")
_REPEATED += ("project", "expand", "update", "divide", "without_neighbours")  # of a split


class _Call(NamedTuple):
    key: int  # objects are numbered as they are made
    method: str
    arguments: tuple[Any, ...]
    dropped: list[int]  # the keys of objects that are no longer in use


class _Copied:
    """A proxy for an object on the first rank. It has the other ranks repeat each call on their copies."""

    def __init__(
        self, original: Any, send: Callable[[_Call], None], keys: Iterator[int], dropped: list[int]
    ) -> None:
        self._original = original
        self._key = next(keys)
        self._shared = (send, keys, dropped)
        weakref.finalize(self, dropped.append, self._key)

    def __getattr__(self, name: str) -> Any:
        return functools.partial(self._call, name) if name in _REPEATED else getattr(self._original, name)

    def _call(self, method: str, *arguments: Any) -> Any:
        send, _, dropped = self._shared
        send(_Call(self._key, method, arguments, [dropped.pop() for _ in range(len(dropped))]))
        result = getattr(self._original, method)(*arguments)
        return result if isinstance(result, Tensor) else _Copied(result, *self._shared)


def lead(gram: Operator, work: Callable[[Operator], Result]) -> Result:
    """Return ``work(gram)``, the same on every rank."""
    if gram.ranks is None:
        return work(gram)
    exchange = functools.partial(gram.ranks.first, device=gram.points.device)
    copies = {0: gram}
    keys = itertools.count(1)
    result = None
    with gram.ranks.together():
        if gram.ranks.rank == 0:
            try:
                result = work(cast(Operator, _Copied(gram, exchange, itertools.count(), [])))
            finally:
                exchange(None)
        while gram.ranks.rank and (call := exchange(None)):
            copies = {key: each for key, each in copies.items() if key not in call.dropped}
            if not isinstance(made := getattr(copies[call.key], call.method)(*call.arguments), Tensor):
                copies[next(keys)] = made
    return exchange(result)
