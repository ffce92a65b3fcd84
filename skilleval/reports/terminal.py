"""Blocks as plain text of 100 columns, with an ASCII frame and no colour."""

import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from attrs import frozen

from skilleval.core.text import printable
from skilleval.reports.blocks import Block, Grid, Heading, Item, Section, Statement, filled, shown

_COLUMNS = 100
_GAP = "   "
_LABEL = 7
_NARROWEST_NAME = 16


def for_stdout(blocks: Iterable[Block]) -> str:
    """The blocks as text that standard output can encode."""
    return Terminal(getattr(sys.stdout, "encoding", None) or "utf-8").render(blocks)


@frozen
class Terminal:
    """Lays out blocks. Characters that `encoding` lacks are spelled as escapes, before anything is aligned."""

    encoding: str

    def render(self, blocks: Iterable[Block]) -> str:
        lines: list[str] = []
        previous = None
        for block in filled(blocks):
            if previous and not (isinstance(previous, Statement) and isinstance(block, Statement)):
                lines.append("")
            lines += self._lines(block)
            previous = block
        return "\n".join(line.rstrip(" ") for line in lines)

    def _safe(self, text: str) -> str:
        return printable(shown(text)).encode(self.encoding, "backslashreplace").decode(self.encoding)

    def _lines(self, block: Block) -> list[str]:
        match block:
            case Heading(text):
                lines = _wrap(self._safe(text), _COLUMNS)
                return [*lines, "=" * max(map(_width, lines))]
            case Grid():
                return list(self._grid(block))
            case Section(title, items):
                return [title, *self._items(items, 1)]
            case Statement(label, text):
                return _hang(f"{shown(label)} ".ljust(_LABEL), " " * _LABEL, self._safe(text))

    def _items(self, items: Sequence[Item], depth: int) -> Iterator[str]:
        indent = "  " * depth
        for item in items:
            text = self._safe(item.text)
            yield from [indent + text] if item.whole else _hang(indent, indent + "    ", text)
            yield from self._items(item.under, depth + 1)

    def _grid(self, grid: Grid) -> Iterator[str]:
        footer = [grid.footer] if grid.footer else []
        rows = [[self._safe(cell) for cell in row] for row in (grid.header, *grid.rows, *footer)]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        room = _COLUMNS - sum(width + len(_GAP) for width in widths[1:])
        widths[0] = min(widths[0], max(room, _NARROWEST_NAME))
        for number, (name, *cells) in enumerate(rows):
            if number == 1 or (footer and number == len(rows) - 1):
                yield _GAP.join("-" * width for width in widths)
            first, *rest = _wrap(name, widths[0], widths[0] - 2)
            yield _GAP.join(
                _pad(cell, widths[column], column in grid.numeric) for column, cell in enumerate((first, *cells))
            )
            yield from (f"  {line}" for line in rest)


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    seen = (character for character in text if unicodedata.category(character) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(character) in "WF" else 1 for character in seen)


def _pad(text: str, width: int, right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _hang(first: str, later: str, text: str) -> list[str]:
    head, *rest = _wrap(text, _COLUMNS - len(first), _COLUMNS - len(later))
    return [first + head, *(later + line for line in rest)]


def _wrap(text: str, first: int, later: int | None = None) -> list[str]:
    """`textwrap` counts characters, and a Japanese one takes two columns."""
    later = later or first
    lines, room = [""], first
    for word in re.findall(r" +|[^ ]+", text):
        for piece in [word] if _width(word) <= later else word:
            if _width(piece) > room:
                if not piece.strip(" "):
                    room = 0
                    continue
                lines.append("")
                room = later
            lines[-1] += piece
            room -= _width(piece)
    return lines
