"""Whether a judge's quotations are really there."""

import re
from collections.abc import Iterable, Sequence

_PLAIN = str.maketrans(
    {
        **dict.fromkeys("\u2018\u2019\u201a\u201b", "'"),
        **dict.fromkeys("\u201c\u201d\u201e\u201f", '"'),
        "\u2026": "...",
    }
)
_OMISSION = re.compile(r"\[\.\.\.\]|\.{3,}")
_SHORTEST_PIECE = 3  # "a ... e" is in nearly any text.


def look_up(quotes: Sequence[str], sources: Iterable[str]) -> list[bool | None]:
    """For each quote, whether one of `sources` holds it, or `None` if it is empty. An ellipsis stands for any text."""
    pending = {number: _readings(quote) for number, quote in enumerate(quotes) if _plain(quote).strip("\"'`. ")}
    found: list[bool | None] = [False if number in pending else None for number in range(len(quotes))]
    remaining = iter(sources)
    while pending and (source := next(remaining, None)) is not None:
        text = _plain(source)
        for number in [number for number, readings in pending.items() if any(_holds(text, r) for r in readings)]:
            found[number] = True
            del pending[number]
    return found


def _plain(text: str) -> str:
    return " ".join((text if text.isascii() else text.translate(_PLAIN)).split())


def _readings(quote: str) -> list[list[str]]:
    """The ways to take a quote, each a list of pieces that must come in order."""
    whole = _plain(quote)
    bare = whole[1:-1].strip() if whole[0] == whole[-1] and whole[0] in "\"'`" else whole
    pieces = [piece.strip() for piece in _OMISSION.split(bare) if piece.strip()]
    telling = all(len(piece) >= _SHORTEST_PIECE for piece in pieces)
    return [[whole], [bare], *([pieces] if telling else [])]


def _holds(text: str, pieces: Sequence[str]) -> bool:
    position = 0
    for piece in pieces:
        if (position := text.find(piece, position)) < 0:
            return False
        position += len(piece)
    return True
