"""Reports that read the same in a terminal and in a notebook."""

import html
import importlib
import textwrap
import unicodedata
from dataclasses import dataclass
from typing import Any

from torchcfd.support.records import storable
from torchcfd.support.words import choose

_COMMANDS = {
    "\\": "backslash",
    "~": "asciitilde",
    "^": "asciicircum",
    "<": "less",
    ">": "greater",
    "|": "bar",
}
_ESCAPES = {
    "latex": {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: f"\\text{name}{{}}" for mark, name in _COMMANDS.items()}
    | {"[": "{[}", "*": "{*}"},  # LaTeX would read these as options of the line break before them
    "markdown": {mark: "\\" + mark for mark in "\\`*_[]|$~"} | {"<": "&lt;", "&": "&amp;"},
}


@storable("grid")
@dataclass(frozen=True)
class Grid:
    """Rows of cells. The first `header` rows are headings, and the first `left` columns are words."""

    rows: list[list[str]]
    header: int = 1
    left: int = 1

    def text(self) -> str:
        widths = [max(map(_width, column)) for column in zip(*self.rows, strict=True)]
        lines = []
        for row in self.rows:
            gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
            cells = [cell + gaps[j] if j < self.left else gaps[j] + cell for j, cell in enumerate(row)]
            lines.append("  ".join(cells).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        lines = []
        for i, row in enumerate(self.rows):
            tag = "th" if i < self.header else "td"
            cells = [
                f'<{tag} style="text-align:{"left" if j < self.left else "right"}">{_escape(cell)}</{tag}>'
                for j, cell in enumerate(row)
            ]
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return f"<table>{''.join(lines)}</table>"


class Report:
    """Displays whatever paragraphs and grids `_blocks` returns. The first is the title."""

    _gap = "\n\n"

    def _blocks(self) -> list[str | Grid]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._gap.join(b.text() if isinstance(b, Grid) else _wrap(b) for b in self._blocks())

    def _repr_html_(self) -> str:
        parts = []
        for i, block in enumerate(self._blocks()):
            if isinstance(block, Grid):
                parts.append(block.html())
            else:
                text = _escape(block).replace("\n", "<br>")
                parts.append(f"<p>{text}</p>" if i else f"<p><strong>{text}</strong></p>")
        # The classes keep MathJax from reading the text between two dollar signs as a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _escape(text: str) -> str:
    return html.escape(text, quote=False)


def _wrap(text: str) -> str:
    wrapper = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, text.split("\n")))


def _width(text: str) -> int:
    return sum(0 if unicodedata.combining(c) else 1 + (unicodedata.east_asian_width(c) in "WF") for c in text)


def optional(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(f"This needs {package}, which is not installed: pip install {package}") from error


def data_frame(columns: dict[str, list], library: str, escape: str | None = None) -> Any:
    choose("library", library, ("pandas", "polars"))
    choose("escape", escape, (None, *_ESCAPES))
    if escape is not None:
        table = str.maketrans(_ESCAPES[escape] | {"\n": " ", "\r": " "})
        columns = {
            name.replace("_", " "): [
                each.translate(table) if isinstance(each, str) else each for each in column
            ]
            for name, column in columns.items()
        }
    return optional(library).DataFrame(columns)


def new_axes(ax: Any, size: tuple[float, float] | None = None) -> Any:
    """Return the user's axes, or else those of a new figure."""
    if ax is None:
        return optional("matplotlib.pyplot").subplots(figsize=size, layout="constrained")[1]
    if not hasattr(ax, "spines"):
        raise TypeError(f"ax must be one matplotlib Axes, got a {type(ax).__name__}.")
    return ax
