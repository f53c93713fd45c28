"""Progress bars that show only on long work, and only where someone is watching."""

import sys
from typing import Any

DELAY_SECONDS = 2.0


class _Hidden:
    """Stands in for a bar, so that unattended work does not pay for tqdm."""

    def __enter__(self) -> "_Hidden":
        return self

    def __exit__(self, *error: object) -> None:
        pass

    def update(self, count: int = 1) -> None:
        pass


def progress(description: str, total: int | None = None, unit: str = "it") -> Any:
    """Return a tqdm bar to use as a context manager. It appears after a delay and clears itself."""
    on_terminal = getattr(sys.stderr, "isatty", lambda: False)()
    if not on_terminal and "ipykernel" not in sys.modules:
        return _Hidden()
    from tqdm import tqdm

    return tqdm(desc=description, total=total, unit=unit, delay=DELAY_SECONDS, leave=False)
