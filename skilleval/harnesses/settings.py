"""One set of settings laid over another."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from skilleval.core.errors import ArgumentError

if TYPE_CHECKING:
    from attrs import Attribute


def as_env(value: Mapping[str, str] | None) -> Mapping[str, str]:
    if value is not None and not isinstance(value, Mapping):
        raise ArgumentError(f'env maps names to text, as in {{"NAME": "value"}}, and is no {type(value).__name__}.')
    given = dict(value or {})
    for name, text in given.items():
        if not isinstance(text, str):
            raise ArgumentError(f"env[{name!r}] must be text, not {type(text).__name__}.")
    return given


def optional_text(_: object, field: "Attribute[Any]", value: object) -> None:
    if value is not None and not isinstance(value, str):  # The value may be a key, so it is not shown.
        raise ArgumentError(f"{field.name} must be text, not {type(value).__name__}.")


def merge_settings(base: Mapping[str, Any], over: Mapping[str, Any], *, join_lists: bool = False) -> dict[str, Any]:
    """Both, to any depth. Where they can't both hold, `over` does. `join_lists` keeps the entries of `base` too."""
    both = dict(base)
    for name, value in over.items():
        old = both.get(name)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            both[name] = merge_settings(old, value, join_lists=join_lists)
        elif join_lists and isinstance(old, list) and isinstance(value, list | tuple):
            both[name] = [*old, *value]
        else:
            both[name] = value
    return both
