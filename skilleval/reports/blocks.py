"""The building blocks of a short report, and their rendering as plain text, notebook HTML and Markdown.

The text in a block is raw. Each renderer escapes it.
"""

import html
import re
import sys
from collections.abc import Iterable, Iterator, Sequence

from attrs import frozen

from skilleval.core.text import printable, shorten, unix_lines
from skilleval.core.verdict import Status


@frozen
class Heading:
    text: str


@frozen
class Table:
    """A table. The columns in `numeric` are aligned right. A cell that is a `Status` is styled as one."""

    header: tuple[str, ...]
    rows: tuple[tuple[str, ...], ...]
    footer: tuple[str, ...] | None = None
    numeric: tuple[int, ...] = ()


@frozen
class Item:
    """A list item with its nested items. If `whole` is set, as for a path, the text is never wrapped."""

    text: str
    children: tuple["Item", ...] = ()
    whole: bool = False


@frozen
class Section:
    """A list with a title. It is left out if it has no items."""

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


# Plain text

_COLUMNS = 100
_GAP = "   "
_LABEL_WIDTH = 7
_MIN_NAME_WIDTH = 16


def render_terminal(blocks: Iterable[Block]) -> str:
    """Render blocks as plain text of 100 columns, without colour, that standard output can encode."""
    return _TerminalRenderer(getattr(sys.stdout, "encoding", None) or "utf-8").render(blocks)


@frozen
class _TerminalRenderer:
    """Lay out blocks as text. Characters that `encoding` lacks are escaped first, so that columns stay aligned."""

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

    def _escape(self, text: str) -> str:
        return printable(_display_text(text)).encode(self.encoding, "backslashreplace").decode(self.encoding)

    def _lines(self, block: Block) -> list[str]:
        match block:
            case Heading(text):
                lines = _wrap(self._escape(text), _COLUMNS)
                return [*lines, "=" * max(map(_width, lines))]
            case Table():
                return list(self._table(block))
            case Section(title, items):
                return [title, *self._items(items, 1)]
            case Statement(label, text):
                return _wrap_indented(
                    f"{_display_text(label)} ".ljust(_LABEL_WIDTH), " " * _LABEL_WIDTH, self._escape(text)
                )

    def _items(self, items: Sequence[Item], depth: int) -> Iterator[str]:
        indent = "  " * depth
        for item in items:
            text = self._escape(item.text)
            yield from [indent + text] if item.whole else _wrap_indented(indent, indent + "    ", text)
            yield from self._items(item.children, depth + 1)

    def _table(self, table: Table) -> Iterator[str]:
        footer = [table.footer] if table.footer else []
        rows = [[self._escape(cell) for cell in row] for row in (table.header, *table.rows, *footer)]
        widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]
        available = _COLUMNS - sum(width + len(_GAP) for width in widths[1:])
        widths[0] = min(widths[0], max(available, _MIN_NAME_WIDTH))
        for number, (name, *cells) in enumerate(rows):
            if number == 1 or (footer and number == len(rows) - 1):
                yield _GAP.join("-" * width for width in widths)
            first, *rest = _wrap(name, widths[0], widths[0] - 2)
            yield _GAP.join(
                _pad(cell, widths[column], column in table.numeric) for column, cell in enumerate((first, *cells))
            )
            yield from (f"  {line}" for line in rest)


def _width(text: str) -> int:
    """Return the number of terminal columns that `text` takes. It must have no control characters."""
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth  # Its tables are slow to load, and most reports don't need them.

    return wcswidth(text)


def _pad(text: str, width: int, right: bool) -> str:
    space = " " * (width - _width(text))
    return space + text if right else text + space


def _wrap_indented(first: str, later: str, text: str) -> list[str]:
    head, *rest = _wrap(text, _COLUMNS - len(first), _COLUMNS - len(later))
    return [first + head, *(later + line for line in rest)]


def _wrap(text: str, first: int, later: int | None = None) -> list[str]:
    """Wrap text to a width for the `first` line and one for `later` lines. `textwrap` ignores wide characters."""
    later = later or first
    lines, available = [""], first
    for word in re.findall(r" +|[^ ]+", text):
        for piece in [word] if _width(word) <= later else word:
            if _width(piece) > available:
                if not piece.strip(" "):
                    available = 0
                    continue
                lines.append("")
                available = later
            lines[-1] += piece
            available -= _width(piece)
    return lines


# HTML for notebooks

# Translucent, to suit light and dark themes. The status is always written out too.
_STATUS_COLOURS = {
    Status.PASS: "#2da44e44",
    Status.FAIL: "#e5484d55",
    Status.ERROR: "#d9922655",
    Status.SKIP: "#88888844",
}
_MAX_EXPANDED_ITEMS = 20


def render_notebook(blocks: Iterable[Block]) -> str:
    """Render blocks as a fragment of HTML that takes its colours and font from the notebook."""
    # MathJax would read the text between two dollar signs as a formula.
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
            state = " open" if len(items) <= _MAX_EXPANDED_ITEMS else ""
            summary = f"<summary><b>{_html_text(title)}</b></summary>"
            return f'<details{state} style="margin:.6em 0">{summary}{_html_items(items)}</details>'
        case Statement(label, text):
            label_html = (
                f'<b style="flex:none;min-width:5em;padding-right:.5em;white-space:nowrap">{_html_text(label)}</b>'
            )
            return f'<div style="display:flex;margin:.2em 0">{label_html}<span>{_html_text(text)}</span></div>'


def _html_table(table: Table) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("right" if column in table.numeric else "left" for column in range(len(cells)))
        styles = (f"text-align:{side};padding:.2em .8em" for side in sides)
        joined = "".join(
            f'<{tag} style="{s}">{_html_text(cell)}</{tag}>' for s, cell in zip(styles, cells, strict=True)
        )
        return f"<tr>{joined}</tr>\n"

    body = "".join(row(cells, "td") for cells in table.rows)
    footer = f"<tfoot>{row(table.footer, 'th')}</tfoot>" if table.footer else ""
    markup = f'<table style="margin:0"><thead>{row(table.header, "th")}</thead><tbody>{body}</tbody>{footer}</table>'
    return f'<div style="max-height:36em;overflow:auto;margin:.6em 0">{markup}</div>'


def _html_items(items: Sequence[Item]) -> str:
    entries = "".join(f"<li>{_html_text(item.text)}{_html_items(item.children)}</li>" for item in items)
    return f'<ul style="margin:0;white-space:pre-wrap">{entries}</ul>' if items else ""


def _html_text(text: str) -> str:
    if isinstance(text, Status):
        return (
            f'<b style="background:{_STATUS_COLOURS[text]};padding:0 .4em;border-radius:.3em">{_display_text(text)}</b>'
        )
    return html.escape(printable(text))


# Markdown

_MARKUP = re.compile(r"[\\`*\[\]|~$]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|#(?=#*\s*$)", re.IGNORECASE)
_BLOCK_START = re.compile(r"^(\d+(?=[.)](?: |$))|(?=#|[-+](?:[- ]|$)))")
# GitHub finds mentions, references and emoji after it has read the escapes. Only a zero-width space stops it.
_GITHUB_AUTOLINK = re.compile(r"@(?=\w)|#(?=\d)|\bGH-(?=\d)|:(?=[a-z+-][\w+-]*:|\d{3,4}:)", re.IGNORECASE)
_MAX_CELL_LENGTH = 200
_MAX_LINE_LENGTH = 1500


def escape_markdown(text: str) -> str:
    """Escape `text` for one line of GitHub's Markdown, so that it can't become markup, a link or a mention."""
    if isinstance(text, Status):
        return _display_text(text) if text is Status.PASS else f"**{_display_text(text)}**"
    text = printable(text).strip().replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    text = _GITHUB_AUTOLINK.sub(r"\g<0>&#8203;", _MARKUP.sub(r"\\\g<0>", text))
    return _BLOCK_START.sub(r"\1\\", text)


def code_fence(text: str) -> list[str]:
    """Return the lines of a code block that contains `text`. The fence is longer than any in the text."""
    fence = "`" * max(3, 1 + max(map(len, re.findall(r"`+", text)), default=0))
    lines = ("\t".join(map(printable, line.split("\t"))) for line in unix_lines(text).rstrip("\n").split("\n"))
    return [f"{fence}text", *lines, fence, ""]


def render_markdown(blocks: Iterable[Block], level: int = 2) -> list[str]:
    """Render blocks as lines of GitHub's Markdown. Each block ends in a blank line, and may be cut after any line."""
    return [line for block in _without_empty(blocks) for line in (*_markdown_block(block, level), "")]


def _markdown_block(block: Block, level: int) -> Iterator[str]:
    match block:
        case Heading(text):
            yield f"{'#' * level} {escape_markdown(shorten(text, _MAX_CELL_LENGTH))}"
        case Table(header, rows, footer, numeric):
            rule = "|".join("--:" if column in numeric else "---" for column in range(len(header)))
            yield f"{_markdown_row(header)}\n|{rule}|"
            yield from map(_markdown_row, (*rows, *([footer] if footer else [])))
        case Section(title, items):
            yield f"**{escape_markdown(title)}**\n"
            yield from _markdown_items(items, 0)
        case Statement(label, text):
            yield (f"**{escape_markdown(_display_text(label))}**: " if label else "") + escape_markdown(
                shorten(text, _MAX_LINE_LENGTH)
            )


def _markdown_row(cells: Sequence[str]) -> str:
    return (
        f"| {' | '.join(cell if cell == '-' else escape_markdown(shorten(cell, _MAX_CELL_LENGTH)) for cell in cells)} |"
    )


def _markdown_items(items: Sequence[Item], depth: int) -> Iterator[str]:
    for item in items:
        yield f"{'  ' * depth}- {escape_markdown(shorten(item.text, _MAX_LINE_LENGTH))}"
        yield from _markdown_items(item.children, depth + 1)
