"""The parsed data that the JSON and YAML readers both return, and their limits."""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import frozen

MAX_DEPTH = 100
MAX_NODES = 1_000_000
TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Flatten it."
TOO_MANY = f"holds more than {MAX_NODES:,} values, with aliases expanded. Split it."

Keys = tuple[str | int, ...]


class Bare(str):
    """A scalar written without quotes. It stays as written (`no`, `1.10`, `010`) until a field needs another type."""

    __slots__ = ()


@frozen
class Tree:
    """Parsed dicts, lists and scalars. `lines()` finds each value's line on demand, as only an error needs it."""

    data: Any
    lines: Callable[[], Mapping[Keys, int]]
    repeated: tuple[tuple[str, int], ...] = ()
    """Each key that a mapping has twice, with the line of the later one, which wins."""
