"""JSON that any strict parser reads, whatever an agent or a caller's harness put in a record."""

import json
import math
import re
from collections.abc import Mapping, Set
from typing import Any

import attrs

from skilleval.core.text import encodable

_BREAKS_LINES = re.compile("[\x7f-\x9f\u2028\u2029]")  # For `str.splitlines`, some editors and terminals.


def dump_line(value: object) -> str:
    return _text(_plain(value, 17), None)


def dump_document(value: object) -> str:
    """Indented, and with figures rounded: the last digits of a sum depend on the order of adding."""
    return _text(_plain(value, 10), 2)


def _text(value: object, indent: int | None) -> str:
    text = json.dumps(value, ensure_ascii=False, allow_nan=False, indent=indent)
    return _BREAKS_LINES.sub(lambda found: f"\\u{ord(found[0]):04x}", text) + "\n"


def _plain(value: Any, digits: int) -> object:
    match value:
        case str():
            return encodable(value)
        case None | int():
            return value
        case float():
            return float(f"{value:.{digits}g}") if math.isfinite(value) else str(value)
        case Mapping():
            return {encodable(str(key)): _plain(item, digits) for key, item in value.items()}
        case list() | tuple():
            return [_plain(item, digits) for item in value]
        case Set():
            return sorted((_plain(item, digits) for item in value), key=str)
    return _plain(attrs.asdict(value, recurse=False) if attrs.has(type(value)) else str(value), digits)
