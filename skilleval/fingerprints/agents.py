"""Digests of a harness's settings, programs and functions, which are the same on every machine."""

import functools
import hashlib
import inspect
import json
import os
import re
import sys
from collections.abc import Mapping
from types import CodeType

from skilleval.core.conversation import Tool
from skilleval.core.secrets import is_whole_secret
from skilleval.fingerprints.files import unique_on_error
from skilleval.fingerprints.source import read_code

_SERVER = re.compile(r"(?<=://)(?:[^/@\s]*@)?(\[[^]/\s]*]|[^/:\s]*)(?::\d+)?")
_STANDARD_LIBRARY = sys.stdlib_module_names - {"builtins"}  # A class made by `exec` claims that one.
_PLAIN = str | int | float | bool | None


def json_digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def portable(value: object) -> object:
    """Convert a setting to JSON data, without API keys, ports and the folders of absolute paths."""
    if isinstance(value, Tool):
        return [value.name, value.description, value.schema, source_digest(value.function)]
    if isinstance(value, Mapping):
        return {
            str(name): portable(item)
            for name, item in value.items()
            if not (isinstance(item, str) and is_whole_secret(str(name), item))
        }
    if isinstance(value, list | tuple):
        return [portable(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        return os.path.basename(text) if os.path.isabs(text) and os.path.exists(text) else _SERVER.sub(r"\1", text)
    return source_digest(value) if callable(value) else value


def program_digest(path: str) -> str:
    """A digest of a file. Of a `#!` line, which often holds a machine's path, only the last name counts."""
    try:
        status = os.stat(path)
        return _content_of(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    except OSError:
        return os.path.basename(path)


@functools.lru_cache(maxsize=256)
def _content_of(path: str, *stamp: int) -> str:
    with open(path, "rb") as file:
        first = file.readline(1000)
        hashed = hashlib.sha256(first.rpartition(b"/")[2] if first.startswith(b"#!") else first)
        while chunk := file.read(1 << 20):
            hashed.update(chunk)
    return hashed.hexdigest()


@unique_on_error
def source_digest(function: object) -> str:
    """A digest of a callable's own source. What it calls, and the values that it closes over, are not in it."""
    if isinstance(function, functools.partial):
        given = [*enumerate(function.args), *function.keywords.items()]
        plain = {name: value for name, value in given if isinstance(value, _PLAIN)}
        return json_digest(source_digest(function.func), portable(plain))
    if inspect.ismethod(function):  # Its class holds the rest of it.
        return json_digest(source_digest(function.__func__), source_digest(type(function.__self__)))
    if callable(function):
        function = inspect.unwrap(function)
    if isinstance(code := getattr(function, "__code__", None), CodeType):
        defaults = [
            *(getattr(function, "__defaults__", ()) or ()),
            *(getattr(function, "__kwdefaults__", {}) or {}).values(),
        ]
        return json_digest(read_code(code).text, portable([d for d in defaults if isinstance(d, _PLAIN)]))
    kind = function if isinstance(function, type) else type(function)
    own = [base for base in kind.__mro__ if base.__module__.partition(".")[0] not in _STANDARD_LIBRARY]
    # attrs and dataclasses write special methods, which differ between their versions.
    named = [
        (name, item) for base in own for name, item in vars(base).items() if name == "__call__" or name[:2] != "__"
    ]
    methods = [item for _, item in named if inspect.isfunction(item)]
    return json_digest(
        getattr(function, "__qualname__", kind.__qualname__), [source_digest(method) for method in methods]
    )
