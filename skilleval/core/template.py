"""`{{threadContext.*}}` in a system prompt."""

import json
import re
from collections.abc import Mapping
from typing import Any

_VARIABLE = re.compile(r"\{\{\s*threadContext\.([^{}]+)\}\}")


class _Resolved(str):
    """Text whose braces came from a value. It is not searched for variables again."""


def resolve(template: str, context: Mapping[str, Any]) -> str:
    """`template` with each variable's value, or with nothing where it is unset. Other braces stay as they are."""
    if isinstance(template, _Resolved) or "{{" not in template:
        return template
    thread = context.get("threadContext", context)
    if isinstance(thread, Mapping) and "params" not in thread:
        # Spelt as in a Struere file, or with the parameters beside the channel: neither may resolve to nothing.
        thread = {**thread, "params": thread.get("contextParams", thread)}
    return _final(_VARIABLE.sub(lambda found: _written(_look_up(thread, found[1].strip())), template))


def joined(*templates: str | None, context: Mapping[str, Any]) -> str | None:
    """Several system prompts, resolved, as one."""
    return _final("\n\n".join(resolve(template, context) for template in templates if template)) or None


def _final(text: str) -> str:
    return _Resolved(text) if _VARIABLE.search(text) else text


def _look_up(value: object, path: str) -> object:
    if not isinstance(value, Mapping):
        return None
    by_name = {str(key): item for key, item in value.items()}
    first, _, rest = path.partition(".")
    return by_name[path] if path in by_name else _look_up(by_name.get(first), rest)


def _written(value: object) -> str:
    if isinstance(value, bool | Mapping | list | tuple):
        return json.dumps(dict(value) if isinstance(value, Mapping) else value, ensure_ascii=False, default=str)
    return "" if value is None else str(value)
