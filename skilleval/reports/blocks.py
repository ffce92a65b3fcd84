"""The pieces of a short report, before any layout. Their text is raw: whatever lays them out escapes it."""

from collections.abc import Iterable, Iterator

from attrs import frozen

from skilleval.core.verdict import Status


@frozen
class Heading:
    text: str


@frozen
class Grid:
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


Block = Heading | Grid | Section | Statement


def filled(blocks: Iterable[Block]) -> Iterator[Block]:
    return (block for block in blocks if not isinstance(block, Section) or block.items)


def shown(cell: str) -> str:
    return cell.upper() if isinstance(cell, Status) else cell
