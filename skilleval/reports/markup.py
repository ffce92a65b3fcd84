"""Blocks as GitHub's Markdown, in which nobody's text can become markup, a link or a mention."""

import re
from collections.abc import Iterable, Iterator, Sequence

from skilleval.core.text import printable, shorten, unix_lines
from skilleval.core.verdict import Status
from skilleval.reports.blocks import Block, Grid, Heading, Item, Section, Statement, filled, shown

_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|#(?=#*\s*$)", re.IGNORECASE)
_OPENS_A_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=#|[-+](?:[- ]|$)))")
# GitHub finds mentions, references and emoji after it has read the escapes. Only a character between them helps.
_FOUND_LATER = re.compile(r"@(?=\w)|#(?=\d)|\bGH-(?=\d)|:(?=[a-z+-][\w+-]*:|\d{3,4}:)", re.IGNORECASE)
_LONGEST_CELL = 200
_LONGEST_LINE = 1500


def escape(text: str) -> str:
    """`text` on one line, for a table's cell, a heading or a point."""
    if isinstance(text, Status):
        return shown(text) if text is Status.PASS else f"**{shown(text)}**"
    text = printable(text).strip().replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    text = _FOUND_LATER.sub(r"\g<0>&#8203;", _MARKUP.sub(r"\\\g<0>", text))
    return _OPENS_A_BLOCK.sub(r"\1\\", text)


def fenced(text: str) -> list[str]:
    """`text` with its lines, in a fence that it can't close."""
    fence = "`" * max(3, 1 + max(map(len, re.findall(r"`+", text)), default=0))
    shown_lines = ("\t".join(map(printable, line.split("\t"))) for line in unix_lines(text).rstrip("\n").split("\n"))
    return [f"{fence}text", *shown_lines, fence, ""]


def lines(blocks: Iterable[Block], level: int = 2) -> list[str]:
    """Each block ends in a blank line, and may be cut after any line."""
    return [line for block in filled(blocks) for line in (*_block(block, level), "")]


def _block(block: Block, level: int) -> Iterator[str]:
    match block:
        case Heading(text):
            yield f"{'#' * level} {escape(shorten(text, _LONGEST_CELL))}"
        case Grid(header, rows, footer, numeric):
            rule = "|".join("--:" if column in numeric else "---" for column in range(len(header)))
            yield f"{_row(header)}\n|{rule}|"
            yield from map(_row, (*rows, *([footer] if footer else [])))
        case Section(title, items):
            yield f"**{escape(title)}**\n"
            yield from _items(items, 0)
        case Statement(label, text):
            yield (f"**{escape(shown(label))}**: " if label else "") + escape(shorten(text, _LONGEST_LINE))


def _row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cell if cell == '-' else escape(shorten(cell, _LONGEST_CELL)) for cell in cells)} |"


def _items(items: Sequence[Item], depth: int) -> Iterator[str]:
    for item in items:
        yield f"{'  ' * depth}- {escape(shorten(item.text, _LONGEST_LINE))}"
        yield from _items(item.under, depth + 1)
