"""Reading the values of an eval file as the types that the dialects need."""

import json
import re
from collections.abc import Sequence
from typing import Any

from skilleval.core.text import encodable
from skilleval.reading.document import Value, is_flag
from skilleval.reading.tree import Bare

_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,2})?")


def main_list(root: Value, keys: Sequence[str]) -> Value:
    """Return a file's main list: the whole file, or its value under one of `keys`."""
    return root if isinstance(root.data, list) else root.first(*keys)


def maps_in(listed: Value) -> list[dict[str, Any]]:
    """Return the items of a list that are maps."""
    return [item for item in listed.data if isinstance(item, dict)] if isinstance(listed.data, list) else []


def has_any(entry: dict[str, Any], keys: Sequence[str]) -> bool:
    return not entry.keys().isdisjoint(keys)


def key_of(value: Value) -> str:
    """Return the name of the key that a value is under, for use in a message."""
    return next((key for key in reversed(value.keys) if isinstance(key, str)), "the value")


def mark_read(section: Value, *keys: str) -> None:
    """Mark keys as read, so that they get no warning. They are notes for people, or settings that the caller picks."""
    list(section.each(*keys))


def required_text(value: Value) -> str:
    """Read text that must not be missing or blank."""
    if isinstance(value.data, str) and not value:
        raise value.error(f'"{key_of(value)}" is blank. Write what the user would type.')
    return value.text()


def text_list(value: Value) -> list[str]:
    """Read one text or a list of texts, stripped and without the blank ones."""
    return [item.text().strip() for item in value.items() if item]


def as_prose(value: Value) -> str:
    """Convert any value to text for the judge."""
    if isinstance(value.data, list) and all(isinstance(item, str) for item in value.data):
        return "\n".join(value.texts())
    return as_json(value) if isinstance(value.data, list | dict) else value.text()


def as_json(value: Value) -> str:
    return encodable(json.dumps(value.data, ensure_ascii=False))


def parse_scalars(data: Any) -> Any:
    """Convert the unquoted text in free-form data to numbers and booleans, where it has that form."""
    if isinstance(data, dict):
        return {encodable(key): parse_scalars(item) for key, item in data.items()}
    if isinstance(data, list):
        return [parse_scalars(item) for item in data]
    if isinstance(data, Bare) and is_flag(data):
        return data.lower() == "true"
    if isinstance(data, Bare) and (number := _NUMBER.fullmatch(data)):
        return float(data) if number[1] or number[2] else int(data)
    return encodable(str(data)) if isinstance(data, str) else data


def as_dict(value: Value) -> dict[str, Any]:
    """Read a map of free-form data. A missing value gives an empty dict."""
    if value and not isinstance(value.data, dict):
        raise value.error(f'"{key_of(value)}" must be a map, such as {{"key": "value"}}.')
    return dict(parse_scalars(value.data)) if value else {}


def fraction(value: Value) -> float:
    if not 0 <= value.number() <= 1:
        raise value.error(f'"{key_of(value)}" must be a number from 0 to 1.')
    return value.number()


def positive_int(value: Value) -> int:
    if value.integer() < 1:
        raise value.error(f'"{value.keys[-1]}" must be 1 or more.')
    return value.integer()


def seconds(value: Value) -> float:
    if value.number() <= 0:
        raise value.error(f'"{value.keys[-1]}" must be a number of seconds above 0.')
    return value.number()
