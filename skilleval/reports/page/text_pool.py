"""Keep the page small: store each text of its details once, and cut long texts to a budget."""

import re

from attrs import define

from skilleval.core.text import printable, shorten

_MAX_LENGTH = 20_000
_MIN_LENGTH = 200
_CHARACTERS_PER_ITEM = 400  # A budget allows one tool call or file for this many characters.
_MIN_ITEMS = 8
_LINE = re.compile(r"[^\n\t]+")


def escape_controls(text: str) -> str:
    """Escape the characters that could hide or reorder text. Line breaks and tabs are left as they are."""
    return text if text.isprintable() else _LINE.sub(lambda found: printable(found[0]), text)


@define
class TextRef:
    """A reference to the text at `index` in the pool. The index is set when its budget's `with` block ends."""

    value: str
    index: int = -1


class TextPool:
    """The distinct texts of a page. Trials repeat prompts, checks and files, so the data refers to them by index."""

    def __init__(self) -> None:
        self._indexes: dict[str, int] = {}

    def add(self, text: str) -> int:
        return self._indexes.setdefault(text, len(self._indexes))

    def texts(self) -> list[str]:
        return [escape_controls(text.replace("\r\n", "\n")) for text in self._indexes]


class TextBudget:
    """The number of characters that one trial or run may use. On exit, the longest texts are cut until all fit."""

    def __init__(self, pool: TextPool, size: int) -> None:
        self._pool, self._size = pool, size
        self._texts: list[TextRef] = []
        self.max_items = max(_MIN_ITEMS, size // _CHARACTERS_PER_ITEM)

    def __enter__(self) -> "TextBudget":
        return self

    def __exit__(self, *_: object) -> None:
        limit = self._limit()
        for text in self._texts:
            # Don't cut if the note about the cut would be longer than what is saved.
            shortened = text.value if len(text.value) <= limit + 50 else shorten(text.value, limit)
            text.index, text.value = self._pool.add(shortened), ""

    def add(self, text: str | None) -> TextRef | None:
        """Add a text and return a reference to it, or `None` if it is empty."""
        if not text:
            return None
        self._texts.append(TextRef(text))
        return self._texts[-1]

    def _limit(self) -> int:
        remaining, lengths = self._size, sorted(min(len(text.value), _MAX_LENGTH) for text in self._texts)
        for done, length in enumerate(lengths):
            if length > (equal_share := remaining // (len(lengths) - done)):
                return max(_MIN_LENGTH, equal_share)
            remaining -= length
        return _MAX_LENGTH
