"""What the JSON and YAML readers both produce."""

from collections.abc import Callable, Mapping
from typing import Any

from attrs import frozen

MAX_DEPTH = 100
MAX_NODES = 1_000_000
TOO_DEEP = f"is nested more than {MAX_DEPTH} levels deep. Flatten it."
TOO_MANY = f"holds more than {MAX_NODES:,} values, with aliases expanded. Split it."

Keys = tuple[str | int, ...]


class Bare(str):
    """A scalar written without quotes. It stays as typed (`no`, `1.10`, `010`) until a field wants another type."""

    __slots__ = ()


@frozen
class Tree:
    """Dicts, lists and scalars. `lines()` finds each value's line, which only a problem needs."""

    data: Any
    lines: Callable[[], Mapping[Keys, int]]
    repeated: tuple[tuple[str, int], ...] = ()
    """Each key that a mapping has twice, with the line of the later one, which wins."""
