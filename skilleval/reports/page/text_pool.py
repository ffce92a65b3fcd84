"""The texts behind the page's details: each kept once, and cut so that the page stays small."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

from attrs import define

from skilleval.core.text import printable, shorten

PAGE = 16_000_000  # characters that all trials and trigger runs share
LONGEST = 20_000
_SHORTEST = 200
_PER_ITEM = 400  # characters of a share that buy one tool call or file
_FEWEST_ITEMS = 8
_LINE = re.compile(r"[^\n\t]+")

T = TypeVar("T")
Data = dict[str, Any]


def visible(text: str) -> str:
    """`text` with its lines and tabs, and with whatever could hide or reorder its characters spelled out."""
    return text if text.isprintable() else _LINE.sub(lambda found: printable(found[0]), text)


@define
class Text:
    """Stands in the data for the text at `index` of the pool, which is known once its share is closed."""

    whole: str
    index: int = -1


class Pool:
    """Trials repeat their prompts, checks and files, so the data names each text by its place here."""

    def __init__(self) -> None:
        self._places: dict[str, int] = {}

    def place(self, text: str) -> int:
        return self._places.setdefault(text, len(self._places))

    def texts(self) -> list[str]:
        return [visible(text.replace("\r\n", "\n")) for text in self._places]


class Share:
    """The characters that one trial or run may take. Its longest texts are cut first."""

    def __init__(self, pool: Pool, size: int) -> None:
        self._pool, self._size = pool, size
        self._texts: list[Text] = []
        self.items = max(_FEWEST_ITEMS, size // _PER_ITEM)

    def __enter__(self) -> "Share":
        return self

    def __exit__(self, *_: object) -> None:
        limit = self._limit()
        for text in self._texts:
            # A cut that saves less than its own note takes is not worth making.
            kept = text.whole if len(text.whole) <= limit + 50 else shorten(text.whole, limit)
            text.index, text.whole = self._pool.place(kept), ""

    def __call__(self, text: str | None) -> Text | None:
        if not text:
            return None
        self._texts.append(Text(text))
        return self._texts[-1]

    def _limit(self) -> int:
        left, lengths = self._size, sorted(min(len(text.whole), LONGEST) for text in self._texts)
        for done, length in enumerate(lengths):
            if length > (even := left // (len(lengths) - done)):
                return max(_SHORTEST, even)
            left -= length
        return LONGEST


def ends(items: Sequence[T], most: int) -> tuple[Sequence[T], int, Sequence[T]]:
    """The first items, how many are left out after them, and the last ones."""
    if len(items) <= most:
        return items, 0, ()
    last = most // 2
    return items[: most - last], len(items) - most, items[len(items) - last :]


def filled(**fields: object) -> Data:
    """Without the empty fields, which thousands of trials would repeat."""
    return {name: value for name, value in fields.items() if value}
