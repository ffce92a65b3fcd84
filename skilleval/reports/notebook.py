"""Blocks as a fragment of HTML that takes its colours and font from the notebook around it."""

import html
from collections.abc import Iterable, Sequence

from skilleval.core.text import printable
from skilleval.core.verdict import Status
from skilleval.reports.blocks import Block, Grid, Heading, Item, Section, Statement, filled, shown

# Translucent, so that they suit light and dark themes. The word carries the meaning.
_TINTS = {Status.PASS: "#2da44e44", Status.FAIL: "#e5484d55", Status.ERROR: "#d9922655", Status.SKIP: "#88888844"}
_OPEN_UP_TO = 20


def render(blocks: Iterable[Block]) -> str:
    # MathJax would read what lies between two prices as a formula.
    classes = "skilleval tex2jax_ignore mathjax_ignore"
    body = "\n".join(map(_block, filled(blocks)))
    return f'<div class="{classes}" style="overflow-wrap:anywhere">\n{body}\n</div>'


def _block(block: Block) -> str:
    match block:
        case Heading(text):
            return f'<h4 style="margin:1em 0 .4em">{_text(text)}</h4>'
        case Grid():
            return _grid(block)
        case Section(title, items):
            state = " open" if len(items) <= _OPEN_UP_TO else ""
            summary = f"<summary><b>{_text(title)}</b></summary>"
            return f'<details{state} style="margin:.6em 0">{summary}{_items(items)}</details>'
        case Statement(label, text):
            lead = f'<b style="flex:none;min-width:5em;padding-right:.5em;white-space:nowrap">{_text(label)}</b>'
            return f'<div style="display:flex;margin:.2em 0">{lead}<span>{_text(text)}</span></div>'


def _grid(grid: Grid) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        sides = ("right" if column in grid.numeric else "left" for column in range(len(cells)))
        styles = (f"text-align:{side};padding:.2em .8em" for side in sides)
        joined = "".join(f'<{tag} style="{s}">{_text(cell)}</{tag}>' for s, cell in zip(styles, cells, strict=True))
        return f"<tr>{joined}</tr>\n"

    body = "".join(row(cells, "td") for cells in grid.rows)
    footer = f"<tfoot>{row(grid.footer, 'th')}</tfoot>" if grid.footer else ""
    table = f'<table style="margin:0"><thead>{row(grid.header, "th")}</thead><tbody>{body}</tbody>{footer}</table>'
    return f'<div style="max-height:36em;overflow:auto;margin:.6em 0">{table}</div>'


def _items(items: Sequence[Item]) -> str:
    points = "".join(f"<li>{_text(item.text)}{_items(item.under)}</li>" for item in items)
    return f'<ul style="margin:0;white-space:pre-wrap">{points}</ul>' if items else ""


def _text(text: str) -> str:
    if isinstance(text, Status):
        return f'<b style="background:{_TINTS[text]};padding:0 .4em;border-radius:.3em">{shown(text)}</b>'
    return html.escape(printable(text))
