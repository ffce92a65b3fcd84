"""Converting, validating and merging the settings of a harness."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from skilleval.core import validators
from skilleval.core.errors import ArgumentError

if TYPE_CHECKING:
    from attrs import Attribute


def as_env(value: Mapping[str, str] | None) -> Mapping[str, str]:
    """Convert `env=` to a dict of text."""
    if value is not None and not isinstance(value, Mapping):
        raise ArgumentError(f'env maps names to text, as in {{"NAME": "value"}}, and is no {type(value).__name__}.')
    env = dict(value or {})
    for name, text in env.items():
        if not isinstance(text, str):
            raise ArgumentError(f"env[{name!r}] must be text, not {type(text).__name__}.")
    return env


def as_settings(value: Mapping[str, Any] | None) -> Mapping[str, Any]:
    """Convert `settings=` to a dict."""
    if value is not None and not isinstance(value, Mapping):
        raise ArgumentError(f"settings maps the agent's own settings to their values, and can't be {value!r}.")
    return dict(value or {})


def max_turns_or_default(value: int | None) -> int:
    return 20 if value is None else value


def timeout_or_default(value: float | None) -> float:
    return 600 if value is None else value


def retry_count(_: object, field: "Attribute[Any]", value: object) -> None:
    """Validate a count that may be 0."""
    validators.require_count(field.name, value, least=0)


def optional_text(_: object, field: "Attribute[Any]", value: object) -> None:
    """Validate text or `None`. The value may be an API key, so the error does not show it."""
    if value is not None and not isinstance(value, str):
        raise ArgumentError(f"{field.name} must be text, not {type(value).__name__}.")


def merge_settings(base: Mapping[str, Any], over: Mapping[str, Any], *, join_lists: bool = False) -> dict[str, Any]:
    """Merge two mappings to any depth. `over` wins a conflict, but with `join_lists` two lists are concatenated."""
    merged = dict(base)
    for name, value in over.items():
        old = merged.get(name)
        if isinstance(old, Mapping) and isinstance(value, Mapping):
            merged[name] = merge_settings(old, value, join_lists=join_lists)
        elif join_lists and isinstance(old, list) and isinstance(value, list | tuple):
            merged[name] = [*old, *value]
        else:
            merged[name] = value
    return merged
