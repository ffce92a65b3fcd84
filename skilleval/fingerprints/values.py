"""Digests of arbitrary values, such as assertions and judges: records by their fields, files by content, code by text.

A field that has its default is left out, so that a release which adds a field makes no result stale.
"""

import contextlib
import datetime
import enum
import functools
import inspect
import numbers
import re
from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import Path
from types import FunctionType, MethodType, ModuleType
from typing import Any

import attrs

from skilleval.core.secrets import is_secret
from skilleval.core.setup import Repository
from skilleval.fingerprints import files
from skilleval.fingerprints.source import is_library, read_code

_PLAIN = {str, int, bool, type(None)}
_LOOPBACK = re.compile(r"^(\w+://(?:localhost|127\.[\d.]+|\[::1\])):\d+")
_MAX_DEPTH = 40

Parents = tuple[int, ...]


def value_digest(value: object) -> str:
    return files.short_digest(ascii(canonical(value)))


def canonical(value: Any, parents: Parents = ()) -> object:
    """Convert a value to plain data that changes when its meaning does. `parents` are the objects that contain it."""
    kind: Any = type(value)
    if kind in _PLAIN:
        return value
    if kind is tuple and len(parents) < _MAX_DEPTH:
        return [item if type(item) in _PLAIN else canonical(item, parents) for item in value] if value else []
    if id(value) in parents or len(parents) > _MAX_DEPTH:
        return "..."
    parents = (*parents, id(value))
    if kind is Repository and isinstance(value.source, Path):
        return files.commit_digest(value.source, value.ref), non_default_fields(
            value, field_defaults(Repository, ["source"])
        )
    if known := _our_fields(kind):
        return kind.__name__, non_default_fields(value, known, parents)
    if isinstance(value, float):
        return int(value) if value.is_integer() else float(value)
    if isinstance(value, bytes | bytearray):
        return "bytes", files.bytes_digest(bytes(value))
    if isinstance(value, Path):
        return "path", files.path_digest(value)
    if isinstance(value, Mapping):
        return "map", sorted(
            ((canonical(key, parents), canonical(item, parents)) for key, item in list(value.items())), key=ascii
        )
    if isinstance(value, list | tuple):
        return [canonical(item, parents) for item in value]
    if isinstance(value, Set):
        return "set", sorted((canonical(item, parents) for item in value), key=ascii)
    if isinstance(value, re.Pattern):
        return "pattern", value.pattern, value.flags
    if isinstance(value, str | enum.Enum | numbers.Number | datetime.date | datetime.timedelta | range):
        return str(value)
    return _canonical_object(value, parents)


Fields = tuple[tuple[str, object], ...]


def field_defaults(kind: type, without: Iterable[str] = ()) -> Fields:
    """Each field's name and default."""

    def default(field: "attrs.Attribute[Any]") -> object:
        factory = getattr(field.default, "factory", None)
        return {} if factory is dict else field.default

    return tuple(
        (field.name, default(field)) for field in attrs.fields(kind) if field.init and field.name not in without
    )


@functools.lru_cache(1024)
def _our_fields(kind: type) -> Fields:
    ours = attrs.has(kind) and is_library(kind.__module__) and not hasattr(kind, "fingerprint")
    return field_defaults(kind) if ours else ()


def non_default_fields(record: object, known: Fields, parents: Parents = ()) -> list[tuple[str, object]]:
    found = []
    for name, default in known:
        value = getattr(record, name)
        if value is not default and not (type(value) is type(default) and value == default):
            if type(value) not in _PLAIN:
                value = (
                    canonical_settings(value.items(), parents) if name == "env" and value else canonical(value, parents)
                )
            found.append((name, value))
    return sorted(found) if len(found) > 1 else found


def canonical_settings(values: Iterable[tuple[str, Any]], parents: Parents = ()) -> list[tuple[str, object]]:
    """Apply `canonical` to named values, leaving out API keys, local ports and the content of folders."""
    found: list[tuple[str, object]] = []
    for name, value in values:
        if isinstance(value, str):
            value = "secret" if is_secret(name, value) else _LOOPBACK.sub(r"\1", value)
        elif isinstance(value, Path) and value.is_dir():
            value = "folder"
        elif isinstance(value, dict) and id(value) not in parents and all(isinstance(key, str) for key in value):
            found.append((name, canonical_settings(list(value.items()), (*parents, id(value)))))
            continue
        found.append((name, canonical(value, parents)))
    return sorted(found, key=lambda pair: pair[0])


def _canonical_object(value: Any, parents: Parents) -> object:
    if isinstance(value, functools.partial):
        return (
            canonical(value.func, parents),
            canonical(value.args, parents),
            canonical_settings(value.keywords.items(), parents),
        )
    if isinstance(value, MethodType):
        return canonical(value.__func__, parents), canonical(value.__self__, parents)
    if isinstance(value, FunctionType):
        return _canonical_function(value, parents)
    if isinstance(value, ModuleType):
        return "module"
    if isinstance(value, type):
        return value.__name__, canonical_settings(_members(value), parents)
    if callable(own := getattr(type(value), "fingerprint", None)):
        return type(value).__name__, canonical(getattr(value, "model", None), parents), str(own(value))
    if is_library(type(value).__module__):
        wrapped = inspect.getattr_static(value, "__wrapped__", None)
        return getattr(value, "__name__", type(value).__name__), canonical(wrapped, parents)
    methods = (member for _, member in _members(type(value)) if isinstance(member, FunctionType))
    state = {name for method in methods if method.__name__ != "__init__" for name in read_code(method.__code__).written}
    settings = ((name, item) for name, item in _attributes(value) if f"self.{name}" not in state)
    return canonical(type(value), parents), canonical_settings(settings, parents)


def _canonical_function(function: FunctionType, parents: Parents) -> object:
    values = dict(function.__kwdefaults__ or {})
    names = function.__code__.co_varnames[: function.__code__.co_argcount]
    values.update(zip(reversed(names), reversed(function.__defaults__ or ()), strict=False))
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # The variable has no value yet.
            values[name] = cell.cell_contents
    if is_library(function.__globals__.get("__name__")):
        return function.__name__, canonical_settings(values.items(), parents)
    source = read_code(function.__code__)
    values.update((name, function.__globals__[name]) for name in source.names if name in function.__globals__)
    for name, module in list(values.items()):
        if isinstance(module, ModuleType) and not is_library(module.__name__):
            values.update((f"{name}.{part}", vars(module)[part]) for part in source.names if part in vars(module))
    read = ((name, value) for name, value in values.items() if name not in source.written and name != "__file__")
    return source.text, canonical_settings(read, parents)


def _members(kind: type) -> Iterator[tuple[str, object]]:
    """The methods and constants that the caller wrote, without those that attrs and dataclasses add."""
    for depth, base in enumerate(kind.__mro__):
        for name, member in () if is_library(base.__module__) else vars(base).items():
            member = getattr(member, "__func__", None) or getattr(member, "fget", None) or member
            if isinstance(member, FunctionType):
                if not name.startswith("__") or name == "__call__":
                    yield f"{depth}.{name}", member
            elif not name.startswith("__") and isinstance(member, str | int | float | tuple | frozenset | re.Pattern):
                yield f"{depth}.{name}", member


def _attributes(value: object) -> Iterator[tuple[str, object]]:
    yield from list(getattr(value, "__dict__", {}).items())
    for base in type(value).__mro__:
        slots = vars(base).get("__slots__", ())
        for name in [slots] if isinstance(slots, str) else slots:
            if not name.startswith("__") and hasattr(value, name):
                yield name, getattr(value, name)
