"""How the records of this package look in a terminal and in a notebook."""

import html

from skilleval.core.text import printable
from skilleval.core.usage import Usage
from skilleval.reports.blocks import Block, Item, Section, Statement, render_notebook, render_terminal
from skilleval.reports.wording import dollars

_TINTS = {"+": "#2da44e33", "-": "#e5484d33"}


class Printable:
    """A record that prints its `_blocks` as a report, followed by the lines of its `_diff`."""

    __slots__ = ()

    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _diff(self) -> list[str]:
        return []

    def __str__(self) -> str:
        diff = bullet_section("Diff", *(Item(line.expandtabs(4), whole=True) for line in self._diff()))
        return render_terminal([*self._blocks(), *diff])

    def _repr_html_(self) -> str:
        lines = "".join(
            f'<div style="background:{_TINTS.get(line[:1], "none")}">{html.escape(printable(line.expandtabs(4)))}</div>'
            for line in self._diff()
        )
        diff = f'\n<pre style="white-space:pre-wrap;overflow-wrap:anywhere">{lines}</pre>' if lines else ""
        return render_notebook(self._blocks()) + diff


def bullet_section(title: str, *items: Item | str) -> list[Block]:
    """A section with a list of items, or nothing if there are none."""
    return [Section(title, tuple(Item(item) if isinstance(item, str) else item for item in items))] if items else []


def spent_statement(usage: Usage) -> Statement:
    if usage.cost is None:
        return Statement("Spent", "unknown")
    return Statement("Spent", dollars(usage.cost) + (", and more that was not reported" if usage.partial else ""))
