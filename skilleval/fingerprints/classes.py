"""Listing what a user wrote in a class, and what an object holds, without what Python and libraries add."""

import enum
import functools
import inspect
from collections.abc import Iterator
from types import FunctionType, GetSetDescriptorType, MemberDescriptorType
from typing import Any, NamedTuple

import attrs

from skilleval.fingerprints.source import is_library, is_library_class

_GENERATED = {"_abc_impl", "_is_protocol", "_is_runtime_protocol", "model_fields", "model_computed_fields"}
_OF_PYDANTIC = ("__pydantic_extra__", "__pydantic_private__")
_MAKE_INSTANCES = ("__init__", "__new__", "__post_init__", "__attrs_post_init__")


class Member(NamedTuple):
    """A method or a value of the class `owner`, which is at `depth` among the base classes.

    `receiver` is what a method gets as its first argument, if that is known.
    """

    owner: type
    depth: int
    name: str
    value: Any
    receiver: object = None


def members(kind: type, instance: object = None) -> Iterator[Member]:
    """The methods and values of a class. With an `instance`, whose attributes count, what made it is left out."""
    for depth, base in enumerate(kind.__mro__):
        for name, written in () if is_library_class(base) else list(vars(base).items()):
            member = _unwrapped(written)
            if _is_written(base, name, member) and (instance is None or name not in _MAKE_INSTANCES):
                receiver = {classmethod: kind, staticmethod: None}.get(type(written), instance)
                yield Member(base, depth, name, member, receiver)
    if instance is None and not is_library_class(kind):
        yield from (Member(kind, 0, f"field {name}", value) for name, value in _fields(kind))


def _unwrapped(member: object) -> object:
    if isinstance(member, property):
        return member.fget
    if isinstance(member, functools.cached_property):
        return member.func
    return member.__func__ if isinstance(member, staticmethod | classmethod) else member


def _is_written(base: type, name: str, member: object) -> bool:
    if isinstance(member, FunctionType):
        if is_library(member.__globals__.get("__name__")) and not hasattr(member, "__wrapped__"):
            return False
        is_record = attrs.has(base) or hasattr(base, "__dataclass_fields__") or issubclass(base, tuple)
        is_generated = is_record and member.__code__.co_filename.startswith(("<string", "<attrs"))
        return not name.startswith("__") or name == "__call__" or not (is_generated or hasattr(member, "__wrapped__"))
    if name == "model_config" and not member:  # pydantic adds an empty one.
        return False
    is_slot = isinstance(member, MemberDescriptorType | GetSetDescriptorType) or type(member).__name__ == "_tuplegetter"
    return not (is_slot or name.startswith("__") or name in _GENERATED or issubclass(base, enum.Enum))


def _fields(kind: Any) -> Iterator[tuple[str, object]]:
    """The fields of a record or a model, with their types, defaults and rules, or the values of an enum."""
    if issubclass(kind, enum.Enum):
        yield from ((name, member.value) for name, member in kind.__members__.items())
    elif isinstance(getattr(kind, "__pydantic_fields__", None), dict):
        for name, info in kind.__pydantic_fields__.items():
            yield name, (info.annotation, [pair for pair in info.__repr_args__() if pair[0] != "annotation"])
    elif attrs.has(kind):
        yield from ((f.name, (f.type, f.default, f.validator, f.converter)) for f in attrs.fields(kind))
    elif hasattr(kind, "__dataclass_fields__"):
        yield from ((name, (f.type, f.default, f.default_factory)) for name, f in kind.__dataclass_fields__.items())
    else:
        yield from getattr(kind, "__annotations__", {}).items()


def attributes(value: object) -> Iterator[tuple[str, object]]:
    """An object's attributes, without those that a cached property has filled in."""
    kind = type(value)
    for name, item in list(getattr(value, "__dict__", {}).items()):
        if not isinstance(inspect.getattr_static(kind, name, None), functools.cached_property):
            yield name, item
    for base in kind.__mro__:
        slots = vars(base).get("__slots__", ())
        for name in [slots] if isinstance(slots, str) else slots:
            if getattr(value, name, None) if name in _OF_PYDANTIC else name[:2] != "__" and hasattr(value, name):
                yield name, getattr(value, name)
