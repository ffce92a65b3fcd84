"""What tells one agent from another, in a form that is the same on every machine."""

import functools
import hashlib
import inspect
import json
import os
import re
import textwrap
from collections.abc import Mapping
from types import CodeType

from skilleval.core.secrets import secrets_in
from skilleval.core.tool import Tool

_SERVER = re.compile(r"(?<=://)(?:[^/@\s]*@)?(\[[^]/\s]*]|[^/:\s]*)(?::\d+)?")
_PLAIN = str | int | float | bool | None


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def portable(value: object) -> object:
    """A setting as JSON, without keys, ports and the folders of absolute paths."""
    if isinstance(value, Tool):
        return [value.name, value.description, value.schema, source_of(value.function)]
    if isinstance(value, Mapping):
        return {
            str(name): portable(item)
            for name, item in value.items()
            if not (isinstance(item, str) and item.strip() in secrets_in({str(name): item}))
        }
    if isinstance(value, list | tuple):
        return [portable(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(str, value))
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        return os.path.basename(text) if os.path.isabs(text) and os.path.exists(text) else _SERVER.sub(r"\1", text)
    return source_of(value) if callable(value) else value


def source_of(function: object) -> str:
    """A digest of a callable's own source. What it calls, and the values that it closes over, are not in it."""
    if isinstance(function, functools.partial):
        given = {**dict(enumerate(function.args)), **function.keywords}
        plain = {name: value for name, value in given.items() if isinstance(value, _PLAIN)}
        return digest(source_of(function.func), portable(plain))
    if callable(function):
        function = inspect.unwrap(function)
    if isinstance(code := getattr(function, "__code__", None), CodeType):
        return _source_of_code(code, code.co_filename)
    kind = function if isinstance(function, type) else type(function)
    methods = [method for base in kind.__mro__ for method in vars(base).values() if inspect.isfunction(method)]
    return digest(getattr(function, "__qualname__", kind.__qualname__), [source_of(method) for method in methods])


@functools.lru_cache(maxsize=1024)
def _source_of_code(code: CodeType, file: str) -> str:
    """`file` is for the cache: equal code in two files can differ in its defaults and annotations."""
    try:
        source = textwrap.dedent(inspect.getsource(code))
    except (OSError, SyntaxError, TypeError):  # It was typed at a prompt, or made by `exec`.
        return digest(_compiled(code))
    # A lambda's source is its whole line, which it may share with another.
    return digest(source, _compiled(code)[1:] if code.co_name == "<lambda>" else None)


def _compiled(code: CodeType) -> list[object]:
    constants = [_compiled(item) if isinstance(item, CodeType) else portable(item) for item in code.co_consts]
    return [code.co_code.hex(), code.co_names, code.co_varnames, constants]
