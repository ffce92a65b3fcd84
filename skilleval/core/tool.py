"""A Python function that an agent may call."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from attrs import Factory, field, frozen

from skilleval.core import fields


@frozen
class Tool:
    """`function` as a tool of the agent. The name, description and JSON Schema come from the function unless given."""

    function: Callable[..., Any]
    name: str = field(
        default=Factory(lambda tool: getattr(tool.function, "__name__", ""), takes_self=True),
        validator=fields.not_blank,
        kw_only=True,
    )
    description: str = field(
        default=Factory(lambda tool: inspect.getdoc(tool.function) or "", takes_self=True), kw_only=True
    )
    schema: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)


def as_tools(value: Iterable[Tool | Callable[..., Any]]) -> tuple[Tool, ...]:
    return tuple(tool if isinstance(tool, Tool) else Tool(tool) for tool in value)
