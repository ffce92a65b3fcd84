"""Finding what decides the behaviour of an object whose class is Python's or an installed package's."""

import gc
import inspect
import io
import os
import typing
from collections.abc import Iterator, Sequence
from types import BuiltinFunctionType, FunctionType, GeneratorType, MethodWrapperType, ModuleType
from typing import Any

import attrs

from skilleval.fingerprints.source import is_library_class, is_ours, read_code
from skilleval.fingerprints.uses import MUTATORS, Use

# Their objects coordinate threads, record what happens, or draw random numbers. None holds a setting of an agent.
_WITHOUT_SETTINGS = {
    *("_thread", "threading", "queue", "_queue", "asyncio", "concurrent", "multiprocessing", "_contextvars"),
    *("logging", "loguru", "structlog", "rich", "tqdm", "random", "_random", "unittest", "weakref", "filelock"),
}


class Unreadable(Exception):
    """An object holds something that can't be read, such as a connection."""


def name_of(value: object) -> str:
    name = getattr(value, "__name__", None) if callable(value) else None
    return name if isinstance(name, str) else type(value).__name__


def has_no_settings(value: object) -> bool:
    """Whether its name is all that counts of an object."""
    kind = type(value)
    if kind is object or value is os.environ or is_ours(kind.__module__):
        return True
    if isinstance(value, BuiltinFunctionType | MethodWrapperType):
        owner = value.__self__
        return value.__name__ in MUTATORS or isinstance(owner, ModuleType | type | None) or has_no_settings(owner)
    if isinstance(value, io.IOBase):
        return value.closed or value.writable()
    return kind.__module__.partition(".")[0] in _WITHOUT_SETTINGS or kind.__module__.startswith("numpy.random")


def attributes_read(value: object, uses: Sequence[Use]) -> list[tuple[str, object]]:
    """The attributes that these uses of an object read, if they use it for nothing else, as in `arguments.model`."""
    if (
        not is_library_class(type(value))
        or isinstance(value, ModuleType | type | FunctionType)
        or attrs.has(type(value))
    ):
        return []
    own, names = getattr(value, "__dict__", {}), {use.steps[0] if use.steps else None for use in uses}
    return [(name, item) for name, item in own.items() if name in names] if names.issubset(own) else []


def content_of(value: Any) -> object:
    """The values that an object is made of, as `pickle` would see them. Raises `Unreadable`."""
    if isinstance(value, BuiltinFunctionType | MethodWrapperType):
        return (value.__self__,)
    if origin := typing.get_origin(value):
        is_special = origin.__module__ in ("typing", "types")  # What these are differs between versions of Python.
        return origin.__name__.removesuffix("Type") if is_special else origin, typing.get_args(value)
    if type(value).__module__ in ("typing", "typing_extensions"):
        return repr(value)
    if isinstance(value, GeneratorType):
        return read_code(value.gi_code).text, dict(inspect.getgeneratorlocals(value))
    if type(value).__module__ == "itertools":  # Newer versions of Python don't pickle these.
        return [part for part in gc.get_referents(value) if not isinstance(part, type)]
    if type(value).__name__ == "TypeAdapter":  # All else in it is built from these.
        return value._type, value._config
    try:
        reduced = value.__reduce_ex__(4)
        return (
            reduced if isinstance(reduced, str) else [list(p) if isinstance(p, Iterator) else p for p in reduced[1:5]]
        )
    except Exception:
        raise Unreadable from None


def plain_settings(value: object) -> list[tuple[str, object]]:
    """The public attributes of an object that are text, numbers or flags, such as a client's model."""
    found = list(getattr(value, "__dict__", {}).items())
    return [(name, item) for name, item in found if not name.startswith("_") and isinstance(item, str | int | float)]
