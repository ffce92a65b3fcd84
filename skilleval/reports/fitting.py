"""Cutting a document to a size, the least important parts first."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate

from attrs import frozen

_CUT = "\n*Cut short.*\n"
_LEAST_SHARE = 2000  # Better a few parts that say something than many that are only headings.


@frozen
class Part:
    """Lines of Markdown that may be cut after any point or row. The lowest `rank` is kept longest."""

    rank: int
    lines: Sequence[str]


def size(lines: Sequence[str]) -> int:
    """In bytes of UTF-8, which are never fewer than the characters, however a service counts those."""
    return sum(len(line.encode()) + 1 for line in lines)


def fit(parts: Sequence[Part], room: int) -> list[str]:
    """The parts' lines in their order, within `room`. Parts of one rank share alike, and leave some for the rest."""
    sizes = [size(part.lines) for part in parts]
    kept: dict[int, Sequence[str]] = {}
    for rank in sorted({part.rank for part in parts}):
        own = [number for number, part in enumerate(parts) if part.rank == rank]
        later = sum(need for need, part in zip(sizes, parts, strict=True) if part.rank > rank)
        reserve = min(later, room // 4)
        share = max(_LEAST_SHARE, _share([sizes[number] for number in own], room - reserve))
        for number in own:
            kept[number] = _cut(parts[number].lines, min(share, room - reserve))
            room -= size(kept[number])
    return [line for number in range(len(parts)) for line in kept[number]]


def _share(sizes: Sequence[int], room: int) -> int:
    """The most that each may take, if those that need less leave it to the others."""
    return bisect_right(range(room + 1), room, key=lambda most: sum(min(need, most) for need in sizes)) - 1


def _cut(lines: Sequence[str], room: int) -> Sequence[str]:
    if size(lines) <= room:
        return lines
    count = bisect_right(list(accumulate(size([line]) for line in lines)), room - size([_CUT]))
    while count and not lines[count - 1].lstrip().startswith(("- ", "| ")):
        count -= 1  # A title needs something under it.
    return [*lines[:count], _CUT] if count else []
