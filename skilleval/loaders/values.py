"""TODO."""

import json
import re
from collections.abc import Sequence
from typing import Any

from skilleval.core.text import encodable
from skilleval.reading.document import Value, is_flag
from skilleval.reading.tree import Bare


def entries(root: Value, keys: Sequence[str]) -> Value:
    """A file's main list: the file itself, or what it has under one of `keys`."""
    return root if isinstance(root.data, list) else root.first(*keys)


def maps(listed: Value) -> list[dict[str, Any]]:
    return [item for item in listed.data if isinstance(item, dict)] if isinstance(listed.data, list) else []


def has(entry: dict[str, Any], keys: Sequence[str]) -> bool:
    return not entry.keys().isdisjoint(keys)


_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]{0,30})(\.[0-9]{1,30})?([eE][-+]?[0-9]{1,2})?")


def filled(value: Value) -> str:
    """Text that must be there."""
    if isinstance(value.data, str) and not value:
        raise value.error(f'"{key_of(value)}" is blank. Write what the user would type.')
    return value.text()


def prose(value: Value) -> str:
    """Text for the judge, from whatever was written."""
    if isinstance(value.data, list) and all(isinstance(item, str) for item in value.data):
        return "\n".join(value.texts())
    return as_json(value) if isinstance(value.data, list | dict) else value.text()


def as_json(value: Value) -> str:
    return encodable(json.dumps(value.data, ensure_ascii=False))


def typed(data: Any) -> Any:
    """Free-form data as a program expects it: what was written without quotes is a number or a flag if it can be."""
    if isinstance(data, dict):
        return {encodable(key): typed(item) for key, item in data.items()}
    if isinstance(data, list):
        return [typed(item) for item in data]
    if isinstance(data, Bare) and is_flag(data):
        return data.lower() == "true"
    if isinstance(data, Bare) and (number := _NUMBER.fullmatch(data)):
        return float(data) if number[1] or number[2] else int(data)
    return encodable(str(data)) if isinstance(data, str) else data


def mapping(value: Value) -> dict[str, Any]:
    """A map of free-form data, which may be absent."""
    if value and not isinstance(value.data, dict):
        raise value.error(f'"{key_of(value)}" must be a map, such as {{"key": "value"}}.')
    return dict(typed(value.data)) if value else {}


def key_of(value: Value) -> str:
    return next((key for key in reversed(value.keys) if isinstance(key, str)), "the value")


def fraction(value: Value) -> float:
    if not 0 <= value.number() <= 1:
        raise value.error(f'"{key_of(value)}" must be a number from 0 to 1.')
    return value.number()


def note(holder: Value, *keys: str) -> None:
    """Count these keys as read: they are for people, or for a matter that is the caller's here."""
    list(holder.each(*keys))


def count(value: Value) -> int:
    if value.integer() < 1:
        raise value.error(f'"{value.keys[-1]}" must be 1 or more.')
    return value.integer()


def seconds(value: Value) -> float:
    if value.number() <= 0:
        raise value.error(f'"{value.keys[-1]}" must be a number of seconds above 0.')
    return value.number()


def words(value: Value) -> list[str]:
    return [item.text().strip() for item in value.items() if item]
