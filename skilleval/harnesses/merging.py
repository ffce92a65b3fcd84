"""One set of settings laid over another."""

from collections.abc import Mapping
from typing import Any


def merged(base: Mapping[str, Any], over: Mapping[str, Any], *, join_lists: bool = False) -> dict[str, Any]:
    """Both, to any depth. Where they can't both hold, `over` does. `join_lists` keeps the entries of `base` too."""
    both = dict(base)
    for name, value in over.items():
        old = both.get(name)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            both[name] = merged(old, value, join_lists=join_lists)
        elif join_lists and isinstance(old, list) and isinstance(value, list | tuple):
            both[name] = [*old, *value]
        else:
            both[name] = value
    return both
