"""Binding a request's tools to one turn, so that a harness can show them to a model and run its calls."""

import copy
import inspect
import json
import logging
import re
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary, ref

import attrs
from attrs import field, frozen

from skilleval.core.conversation import Request, Tool, combine_tools
from skilleval.core.errors import Cancelled
from skilleval.core.text import encodable, shorten
from skilleval.harnesses.tools.entity_tools import entity_tools
from skilleval.harnesses.tools.schemas import Signature, ToolFailure, adapt_for_apis, signature_of
from skilleval.workspace.workspace import Workspace

log = logging.getLogger("skilleval")

_MAX_NAME_CHARS = 48  # The APIs take 64 characters, and an agent puts the MCP server's name in front.
_BUILTIN_NAMES = ("bash", "read", "write", "edit", "glob", "grep", "skill")
_MAX_RESULT_CHARS = 100_000
OUT_OF_TIME = "The time ran out."

_first_schemas: WeakKeyDictionary[Workspace, dict[str, tuple[ref[Tool], dict[str, Any]]]] = WeakKeyDictionary()


@frozen
class BoundTool:
    """A tool that is bound to one turn, as `tools_for` returns it.

    Attributes:
        name: The tool's own name. Report its calls under this one.
        wire_name: The name to show the model. Every model API accepts it.
        description: The description to show the model.
    """

    name: str
    wire_name: str
    description: str
    _signature: Signature = field(repr=False)
    _deadline: float | None = field(repr=False)
    _cancel: threading.Event | None = field(repr=False)

    @property
    def schema(self) -> dict[str, Any]:
        """The JSON Schema of its arguments, in a form that every model API accepts."""
        return self._signature.schema

    def call(self, arguments: Mapping[str, Any], *, timeout: float | None = None) -> tuple[str, bool]:
        """Run one call by the model. Wrong arguments, an exception in the tool and a timeout are failed calls.

        Args:
            arguments: The arguments that the model sent.
            timeout: The seconds to wait for the tool. The default is the time that is left of the turn.

        Returns:
            The text to send to the model, and whether the call failed.

        Raises:
            SkillEvalError: The run was cancelled. Its `kind` is `cancelled`.
        """
        from skilleval.harnesses.event_loop import OutOfTime  # asyncio is slow to import

        deadline = self._deadline if timeout is None else time.monotonic() + timeout
        try:
            if self._cancel is not None and self._cancel.is_set():
                raise Cancelled("the run was stopped")
            if not isinstance(arguments, Mapping):
                raise ToolFailure("The arguments must be a JSON object.")
            # The function may change its arguments, and the originals are part of the conversation.
            call = self._signature.bind(copy.deepcopy(dict(arguments)))
            text, failed = _as_text(_run_tool(call, deadline, self._cancel)), False
        except Cancelled:
            raise
        except OutOfTime:
            text, failed = OUT_OF_TIME, True
        except ToolFailure as error:
            text, failed = str(error), True
        except (Exception, SystemExit) as error:
            log.info("The tool %s raised", self.name, exc_info=True)
            text, failed = f"{type(error).__name__}: {error}", True
        return encodable(shorten(text, _MAX_RESULT_CHARS)), failed


def tools_for(request: Request, workspace: Workspace) -> list[BoundTool]:
    """Get the tools of one turn, for a harness of your own. Call it when the turn begins, since it starts the timeout.

    Args:
        request: The turn's request, which has the case's tools and the timeout.
        workspace: The trial's workspace. If it has entities, the `entity.*` tools are included.

    Returns:
        The tools, ready to be shown to a model and called.

    Raises:
        SkillEvalError: A tool's schema is invalid, or none can be derived from its annotations.
    """
    tools = combine_tools(entity_tools(workspace), request.tools)
    deadline = None if request.timeout is None else time.monotonic() + request.timeout
    bound = []
    for tool, wire_name in zip(tools, _wire_names([tool.name for tool in tools]), strict=True):
        signature = signature_of(tool)
        description, schema = adapt_for_apis(tool.description or tool.name, _first_schema(tool, signature, workspace))
        adapted = attrs.evolve(signature, schema=schema)
        bound.append(BoundTool(tool.name, wire_name, description, adapted, deadline, workspace.cancel))
    return bound


def _first_schema(tool: Tool, signature: Signature, workspace: Workspace) -> dict[str, Any]:
    """The schema that the tool had in this workspace's first turn.

    An API may refuse a conversation whose tools change, as they would when a function appends to its default list.
    """
    schemas = _first_schemas.setdefault(workspace, {})
    if tool.name not in schemas or schemas[tool.name][0]() is not tool:
        schemas[tool.name] = ref(tool), copy.deepcopy(signature.schema)
    return schemas[tool.name][1]


def _wire_names(names: Sequence[str]) -> list[str]:
    """Choose a distinct name that every API accepts for each tool. Tools whose names are valid already go first."""
    taken, chosen = set(_BUILTIN_NAMES), {}
    for name in sorted(names, key=lambda name: _valid_name(name) != name):
        wire_name, number = _valid_name(name), 1
        while wire_name.lower() in taken:
            number += 1
            wire_name = f"{_valid_name(name)[: _MAX_NAME_CHARS - 5].rstrip('_')}_{number}"
        taken.add(wire_name.lower())
        chosen[name] = wire_name
    return [chosen[name] for name in names]


def _valid_name(name: str) -> str:
    words = "_".join(re.findall(r"[A-Za-z0-9]+", name))
    return (words if words[:1].isalpha() else f"tool_{words}")[:_MAX_NAME_CHARS].rstrip("_")


def _run_tool(call: Callable[[], object], deadline: float | None, cancel: threading.Event | None) -> object:
    """Run a tool until the deadline. Then an async one is cancelled, and a plain one keeps running in its thread."""
    import asyncio

    from skilleval.harnesses.event_loop import OutOfTime, result_of, start_thread, user_loop

    def seconds_left() -> float | None:
        return None if deadline is None else deadline - time.monotonic()

    def run_in_thread(function: Callable[[], object]) -> object:
        _, future = start_thread(function, "skilleval-tool")
        return result_of(future, seconds_left(), cancel)

    if deadline is not None and time.monotonic() >= deadline:
        raise OutOfTime
    result = run_in_thread(call)
    if not inspect.isawaitable(result):
        return result
    if not user_loop.is_current_thread():
        return user_loop.wait_for(result, seconds_left(), cancel)

    # The caller is an async agent, which is blocking the shared loop, so the tool needs a loop of its own.
    async def with_timeout(awaitable: Awaitable[object]) -> object:
        return await asyncio.wait_for(awaitable, None if (seconds := seconds_left()) is None else seconds + 1)

    return run_in_thread(lambda: asyncio.run(with_timeout(result)))


def _as_text(result: object) -> str:
    if isinstance(result, str):
        return result
    from pydantic_core import to_jsonable_python

    plain = to_jsonable_python(result, fallback=lambda item: attrs.asdict(item) if attrs.has(type(item)) else str(item))
    return json.dumps(plain, ensure_ascii=False)
