"""Progress bars that show only on long work, and only where someone is watching."""

import contextlib
import sys
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

DELAY_SECONDS = 2.0
_OVERALL: ContextVar[Any] = ContextVar("overall", default=None)


class _Hidden:
    """Stands in for a bar, so that unattended work does not pay for tqdm."""

    def __enter__(self) -> "_Hidden":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass


class _Inner(_Hidden):
    """Shows its count at the end of another bar's line."""

    def __init__(self, overall: Any, description: str, total: int | None) -> None:
        self.overall = overall
        self.description = description
        self.out_of = "" if total is None else f"/{total}"
        self.done = 0

    def update(self, count: int = 1) -> None:
        self.done += count
        self.overall.set_postfix_str(f"{self.description} {self.done}{self.out_of}", refresh=False)
        self.overall.update(0)


def progress(description: str, total: int | None = None, unit: str = "it", **options: Any) -> Any:
    """Return a tqdm bar to use as a context manager. It appears after a delay and clears itself."""
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    if not on_terminal and "ipykernel" not in sys.modules:
        return _Hidden()
    if (overall := _OVERALL.get()) is not None:
        return _Inner(overall, description, total)
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=DELAY_SECONDS, leave=False, **options)


@contextlib.contextmanager
def overall_progress(description: str, stages: int) -> Iterator[Any]:
    """A bar of stages, which takes in all the bars that are opened inside it."""
    layout = "{desc}: {bar} {n}/{total} [{elapsed}{postfix}]"  # the stages are too unequal for a rate
    with progress(description, stages, miniters=0, bar_format=layout) as bar:
        token = _OVERALL.set(_OVERALL.get() if isinstance(bar, _Hidden) else bar)
        try:
            yield bar
        finally:
            _OVERALL.reset(token)
