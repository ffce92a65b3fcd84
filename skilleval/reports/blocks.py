"""The pieces of a short report, before any layout. Their text is raw: whatever lays them out escapes it."""

import html
import re
import sys
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

from attrs import frozen

from skilleval.core.text import printable, shorten, unix_lines
from skilleval.core.verdict import Status


@frozen
class Heading:
    text: str


@frozen
class Table:
    """A table. The columns in `numeric` align right, and a cell that is a `Status` is shown as one."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    footer: tuple[str, ...] | None = None
    numeric: tuple[int, ...] = ()


@frozen
class Item:
    """A point with those under it. One that is `whole`, such as a path, is never broken over lines."""

    text: str
    under: tuple["Item", ...] = ()
    whole: bool = False


@frozen
class Section:
    """Points under a title. It is left out if there are none."""

    title: str
    items: tuple[Item, ...]


@frozen
class Statement:
    """A sentence after a label, which may be a `Status`."""

    label: str
    text: str


Block = Heading | Table | Section | Statement


def _without_empty(blocks: Iterable[Block]) -> Iterator[Block]:
    return (block for block in blocks if not isinstance(block, Section) or block.items)


def _display_text(cell: str) -> str:
    return cell.upper() if isinstance(cell, Status) else cell


# MERGED FROM reports.terminal: Blocks as plain text of 100 columns, with an ASCII frame and no colour.


_COLUMNS = 100
_GAP = "   "
_LABEL = 7
_NARROWEST_NAME = 16


def render_terminal(blocks: Iterable[Block]) -> str:
    """The blocks as text that standard output can encode."""
    return Terminal(getattr(sys.stdout, "encoding", None) or "utf-8").render(blocks)


@frozen
class Terminal:
    """Lays out blocks. Characters that `encoding` lacks are spelled as escapes, before anything is aligned."""

    encoding: str

    def render(self, blocks: Iterable[Block]) -> str:
        lines: list[str] = []
        previous = None
        for block in _without_empty(blocks):
            if previous and not (isinstance(previous, Statement) and isinstance(block, Statement)):
                lines.append("")
            lines += self._lines(block)
            previous = block
        return "\n".join(line.rstrip(" ") for line in lines)

    def _safe(self, text: str) -> str:
        return printable(_display_text(text)).encode(self.encoding, "backslashreplace").decode(self.encoding)

    def _lines(self, block: Block) -> list[str]:
        match block:
            case Heading(text):
                lines = _wrap(self._safe(text), _COLUMNS)
                return [*lines, "=" * max(map(_width, lines))]
            case Table():
                return list(self._grid(block))
            case Section(title, items):
                return [title, *self._items(items, 1)]
            case Statement(label, text):
                return _hang(f"{_display_text(label)} ".ljust(_LABEL), " " * _LABEL, self._safe(text))

    def _items(self, items: Sequence[Item], depth: int) -> Iterator[str]:
        indent = "  " * depth
        for item in items:
            text = self._safe(item.text)
            yield from [indent + text] if item.whole else _hang(indent, indent + "    ", text)
            yield from self._items(item.under, depth + 1)

    def _grid(self, grid: Table) -> Iterator[str]:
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


# MERGED FROM reports.notebook: Blocks as a fragment of HTML that takes its colours and font from the notebook around it.


# Translucent, so that they suit light and dark themes. The word carries the meaning.
_TINTS = {Status.PASS: "#2da44e44", Status.FAIL: "#e5484d55", Status.ERROR: "#d9922655", Status.SKIP: "#88888844"}
_OPEN_UP_TO = 20


def render_notebook(blocks: Iterable[Block]) -> str:
    # MathJax would read what lies between two prices as a formula.
    classes = "skilleval tex2jax_ignore mathjax_ignore"
    body = "\n".join(map(_html_block, _without_empty(blocks)))
    return f'<div class="{classes}" style="overflow-wrap:anywhere">\n{body}\n</div>'


def _html_block(block: Block) -> str:
    match block:
        case Heading(text):
            return f'<h4 style="margin:1em 0 .4em">{_html_text(text)}</h4>'
        case Table():
            return _html_table(block)
        case Section(title, items):
            state = " open" if len(items) <= _OPEN_UP_TO else ""
            summary = f"<summary><b>{_html_text(title)}</b></summary>"
            return f'<details{state} style="margin:.6em 0">{summary}{_html_items(items)}</details>'
        case Statement(label, text):
            lead = f'<b style="flex:none;min-width:5em;padding-right:.5em;white-space:nowrap">{_html_text(label)}</b>'
            return f'<div style="display:flex;margin:.2em 0">{lead}<span>{_html_text(text)}</span></div>'


def _html_table(grid: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("right" if column in grid.numeric else "left" for column in range(len(cells)))
        styles = (f"text-align:{side};padding:.2em .8em" for side in sides)
        joined = "".join(
            f'<{tag} style="{s}">{_html_text(cell)}</{tag}>' for s, cell in zip(styles, cells, strict=True)
        )
        return f"<tr>{joined}</tr>\n"

    body = "".join(row(cells, "td") for cells in grid.rows)
    footer = f"<tfoot>{row(grid.footer, 'th')}</tfoot>" if grid.footer else ""
    table = f'<table style="margin:0"><thead>{row(grid.header, "th")}</thead><tbody>{body}</tbody>{footer}</table>'
    return f'<div style="max-height:36em;overflow:auto;margin:.6em 0">{table}</div>'


def _html_items(items: Sequence[Item]) -> str:
    points = "".join(f"<li>{_html_text(item.text)}{_html_items(item.under)}</li>" for item in items)
    return f'<ul style="margin:0;white-space:pre-wrap">{points}</ul>' if items else ""


def _html_text(text: str) -> str:
    if isinstance(text, Status):
        return f'<b style="background:{_TINTS[text]};padding:0 .4em;border-radius:.3em">{_display_text(text)}</b>'
    return html.escape(printable(text))


# MERGED FROM reports.markup: Blocks as GitHub's Markdown, in which nobody's text can become markup, a link or a mention.


_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|#(?=#*\s*$)", re.IGNORECASE)
_OPENS_A_BLOCK = re.compile(r"^(\d+(?=[.)](?: |$))|(?=#|[-+](?:[- ]|$)))")
# GitHub finds mentions, references and emoji after it has read the escapes. Only a character between them helps.
_FOUND_LATER = re.compile(r"@(?=\w)|#(?=\d)|\bGH-(?=\d)|:(?=[a-z+-][\w+-]*:|\d{3,4}:)", re.IGNORECASE)
_LONGEST_CELL = 200
_LONGEST_LINE = 1500


def escape_markdown(text: str) -> str:
    """`text` on one line, for a table's cell, a heading or a point."""
    if isinstance(text, Status):
        return _display_text(text) if text is Status.PASS else f"**{_display_text(text)}**"
    text = printable(text).strip().replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    text = _FOUND_LATER.sub(r"\g<0>&#8203;", _MARKUP.sub(r"\\\g<0>", text))
    return _OPENS_A_BLOCK.sub(r"\1\\", text)


def code_fence(text: str) -> list[str]:
    """`text` with its lines, in a fence that it can't close."""
    fence = "`" * max(3, 1 + max(map(len, re.findall(r"`+", text)), default=0))
    shown_lines = ("\t".join(map(printable, line.split("\t"))) for line in unix_lines(text).rstrip("\n").split("\n"))
    return [f"{fence}text", *shown_lines, fence, ""]


def render_markdown(blocks: Iterable[Block], level: int = 2) -> list[str]:
    """Each block ends in a blank line, and may be cut after any line."""
    return [line for block in _without_empty(blocks) for line in (*_markdown_block(block, level), "")]


def _markdown_block(block: Block, level: int) -> Iterator[str]:
    match block:
        case Heading(text):
            yield f"{'#' * level} {escape_markdown(shorten(text, _LONGEST_CELL))}"
        case Table(header, rows, footer, numeric):
            rule = "|".join("--:" if column in numeric else "---" for column in range(len(header)))
            yield f"{_markdown_row(header)}\n|{rule}|"
            yield from map(_markdown_row, (*rows, *([footer] if footer else [])))
        case Section(title, items):
            yield f"**{escape_markdown(title)}**\n"
            yield from _markdown_items(items, 0)
        case Statement(label, text):
            yield (f"**{escape_markdown(_display_text(label))}**: " if label else "") + escape_markdown(
                shorten(text, _LONGEST_LINE)
            )


def _markdown_row(cells: Sequence[str]) -> str:
    return f"| {' | '.join(cell if cell == '-' else escape_markdown(shorten(cell, _LONGEST_CELL)) for cell in cells)} |"


def _markdown_items(items: Sequence[Item], depth: int) -> Iterator[str]:
    for item in items:
        yield f"{'  ' * depth}- {escape_markdown(shorten(item.text, _LONGEST_LINE))}"
        yield from _markdown_items(item.under, depth + 1)
