"""Converters and validators that the records share. They reject bad values before a run is paid for."""

import math
import os
import posixpath
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from skilleval.core.errors import ArgumentError

if TYPE_CHECKING:
    from attrs import Attribute

StrPath = str | os.PathLike[str]

_NUMBER = int | float
_TOOL_RULE = re.compile(r"[^\s,(]+(?:\((?:[^()]|\([^()]*\))*\))?")


def words(value: str | Iterable[str]) -> tuple[str, ...]:
    """Convert one string, or several, to a tuple. A single string is not split into letters."""
    return (value,) if isinstance(value, str) else tuple(value)


def paths(value: StrPath | Iterable[StrPath]) -> tuple[Path, ...]:
    """Convert one path, or several, to a tuple of absolute paths."""
    if isinstance(value, tuple) and not value:
        return ()
    values = [value] if isinstance(value, str | os.PathLike) else value
    # A sweep passes each workspace the files of every suite, which are absolute already.
    return tuple([p if isinstance(p, Path) and p.is_absolute() else Path(p).expanduser().absolute() for p in values])


def optional_path(value: StrPath | None) -> Path | None:
    return None if value is None else Path(value).absolute()


def tool_rules(value: str | Iterable[str] | None) -> tuple[str, ...] | None:
    """Parse rules such as `Read` and `Bash(git *)` from a list or from one string."""
    if value is None:
        return None
    return tuple(rule for part in words(value) for rule in _TOOL_RULE.findall(part))


def workspace_path(value: StrPath) -> str:
    """Normalize a path that is relative to a workspace. Raises `ArgumentError` if it leads outside."""
    raw = os.fspath(value)
    normalized = posixpath.normpath(raw.replace("\\", "/"))
    if not raw or "\0" in raw or re.match(r"/|[A-Za-z]:/|\.\.(/|$)", normalized):
        raise ArgumentError(f'"{raw}" is not a place in the workspace. Write a relative path that stays inside it.')
    return normalized


def optional_workspace_path(value: StrPath | None) -> str | None:
    return None if value is None else workspace_path(value)


def require_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise ArgumentError(f"{name} is True or False, not {value!r}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise ArgumentError(f"{name} must be a whole number, {least} or more, not {value!r}.")


# Validators for attrs fields. The first three accept `None`.


def count(_: object, field: "Attribute[Any]", value: object) -> None:
    if value is not None:
        require_count(field.alias or field.name, value)


def duration(_: object, field: "Attribute[Any]", value: object) -> None:
    if value is not None and not (isinstance(value, _NUMBER) and 0 < value < math.inf):
        raise ArgumentError(f"{field.alias} must be a number of seconds above 0, not {value!r}.")


def fraction(_: object, field: "Attribute[Any]", value: object) -> None:
    if value is not None and not (isinstance(value, _NUMBER) and 0 <= value <= 1):
        raise ArgumentError(f"{field.alias} must be a number from 0 to 1, not {value!r}.")


def not_negative(_: object, field: "Attribute[Any]", value: object) -> None:
    if not (isinstance(value, _NUMBER) and 0 <= value < math.inf):
        raise ArgumentError(f"{field.alias} must be a number, 0 or more, not {value!r}.")


def not_blank(record: object, field: "Attribute[Any]", value: object) -> None:
    if not isinstance(value, str) or not value.strip():
        raise ArgumentError(f"{type(record).__name__} needs text as its {field.alias}, not {value!r}.")
