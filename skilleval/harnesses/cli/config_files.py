"""A program's own settings, written as JSON or TOML."""

import json
import math
from collections.abc import Mapping
from typing import Any

from skilleval.core.errors import ArgumentError


def as_json(settings: Mapping[str, Any]) -> str:
    return json.dumps(_plain(settings, "settings"))


def as_toml(settings: Mapping[str, Any]) -> str:
    return "".join(f"{pair}\n" for pair in _pairs(_plain(settings, "settings")))


def _pairs(table: Mapping[str, Any]) -> list[str]:
    return [f"{_toml(name)} = {_toml(value)}" for name, value in table.items() if value is not None]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{{', '.join(_pairs(value))}}}"
    if isinstance(value, list):
        return f"[{', '.join(_toml(item) for item in value if item is not None)}]"
    # TOML's escapes are JSON's, but it takes no surrogate pairs and no bare DEL.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _plain(value: object, place: str) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _plain(item, f"{place}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, place) for item in value]
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
        return value
    raise ArgumentError(f"{place} is {value!r}. Use text, a number, a boolean, a list or a mapping.")
