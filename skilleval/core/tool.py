"""A Python function that an agent may call."""

import functools
import inspect
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from attrs import Factory, field, frozen

from skilleval.core import fields
from skilleval.core.errors import ArgumentError


def _named(tool: "Tool") -> object:
    function = tool.function
    if not callable(function):
        raise ArgumentError(f"{function!r} is not a tool. Pass a function; allowed_tools takes the names of tools.")
    while isinstance(function, functools.partial):
        function = function.func
    return function if hasattr(function, "__name__") else type(function)


@frozen
class Tool:
    """`function` as a tool of the agent. The name, description and JSON Schema come from the function unless given.

    The function, plain or async, runs unconfined in the caller's process and gets the arguments by name. The model
    is shown text as it is, other results as JSON, and an exception as a failed call.
    """

    function: Callable[..., Any]
    name: str = field(
        default=Factory(lambda tool: getattr(_named(tool), "__name__", ""), takes_self=True),
        validator=fields.not_blank,
        kw_only=True,
    )
    description: str = field(
        default=Factory(lambda tool: inspect.getdoc(_named(tool)) or "", takes_self=True), kw_only=True
    )
    schema: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)

    def __attrs_post_init__(self) -> None:
        _named(self)
        if self.name == "<lambda>":
            raise ArgumentError('A lambda has no name for the model to call. Write Tool(function, name="...").')
        if self.schema is not None and not (isinstance(self.schema, Mapping) and self.schema.get("type") == "object"):
            raise ArgumentError(f'The schema of the tool "{self.name}" must be a JSON Schema with "type": "object".')


def as_tools(value: Iterable[Tool | Callable[..., Any]]) -> tuple[Tool, ...]:
    if not value:
        return ()
    if isinstance(value, str | Mapping) or not isinstance(value, Iterable):
        raise ArgumentError(f"tools is a list of functions or Tool records, not {value!r}.")
    tools = tuple(tool if isinstance(tool, Tool) else Tool(tool) for tool in value)
    for name, count in Counter(tool.name for tool in tools).items():
        if count > 1:
            raise ArgumentError(f'Two tools are called "{name}". Rename one with Tool(function, name="...").')
    return tools


def combined(*groups: Iterable[Tool]) -> tuple[Tool, ...]:
    """All the tools. Of two with one name, the later stays."""
    return tuple({tool.name: tool for group in groups for tool in group}.values())
