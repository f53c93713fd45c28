"""Pieces of messages."""

from collections.abc import Sequence


def listing(items: Sequence[object], most: int = 12) -> str:
    shown = ", ".join(text if len(text) <= 60 else text[:57] + "..." for text in map(repr, items[:most]))
    return shown + (f" and {len(items) - most:,} more" if len(items) > most else "")


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
