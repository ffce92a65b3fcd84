"""Reading and comparing values as JSON does."""

import json
from collections.abc import Mapping
from typing import Any, NoReturn


def parsed(text: str) -> Any:
    """Raises `ValueError` for whatever is not JSON, which Python's `NaN` and `Infinity` are not."""
    try:
        return json.loads(text, parse_constant=_refuse, parse_int=_integer)
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def _refuse(word: str) -> NoReturn:
    raise ValueError(f"{word} is not a JSON value")


def _integer(digits: str) -> float:
    return int(digits) if len(digits) < 300 else float(digits)


def as_json_data(value: object) -> Any:
    """A copy of `value` in JSON's types. What has none, such as a date from YAML, becomes text."""
    return json.loads(
        json.dumps(value, default=lambda other: dict(other) if isinstance(other, Mapping) else str(other))
    )


def same(wanted: Any, found: Any, *, partly: bool = False) -> bool:
    """Equality in which `true` is not 1. `partly` lets any object in `found` have further keys."""
    if isinstance(wanted, dict) and isinstance(found, dict):
        keys_fit = wanted.keys() <= found.keys() if partly else wanted.keys() == found.keys()
        return keys_fit and all(same(value, found[key], partly=partly) for key, value in wanted.items())
    if isinstance(wanted, list) and isinstance(found, list):
        return len(wanted) == len(found) and all(same(a, b, partly=partly) for a, b in zip(wanted, found, strict=True))
    return isinstance(wanted, bool) == isinstance(found, bool) and bool(wanted == found)
