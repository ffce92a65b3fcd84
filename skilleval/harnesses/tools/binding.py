"""The tools of one turn, ready to be shown to a model and called by it."""

import copy
import inspect
import json
import logging
import re
import threading
import time
from collections.abc import Awaitable, Callable, Mapping, Sequence
from concurrent.futures import Future
from typing import Any
from weakref import WeakKeyDictionary, ref

import attrs
from attrs import field, frozen

from skilleval.core.conversation import Request, Tool, combine_tools
from skilleval.core.errors import Cancelled
from skilleval.core.text import encodable, shorten
from skilleval.harnesses.tools.entity_tools import entity_tools
from skilleval.harnesses.tools.schemas import InvalidToolCall, Signature, for_every_api, signature_of
from skilleval.workspace.workspace import Workspace

log = logging.getLogger("skilleval")

_LONGEST_NAME = 48  # The APIs take 64 characters, and an agent puts the MCP server's name in front.
_BUILT_IN = ("bash", "read", "write", "edit", "glob", "grep", "skill")
_LONGEST_RESULT = 100_000
_OUT_OF_TIME = "The time ran out."

_first_schemas: WeakKeyDictionary[Workspace, dict[str, tuple[ref[Tool], dict[str, Any]]]] = WeakKeyDictionary()


@frozen
class BoundTool:
    """A tool bound to one turn. Report its calls under `name`; `wire_name` is one that every model API takes."""

    name: str
    wire_name: str
    description: str
    _signature: Signature = field(repr=False)
    _deadline: float | None = field(repr=False)
    _cancel: threading.Event | None = field(repr=False)

    @property
    def schema(self) -> dict[str, Any]:
        """The JSON Schema of its arguments, in a form that every model API takes."""
        return self._signature.schema

    def call(self, arguments: Mapping[str, Any], *, timeout: float | None = None) -> tuple[str, bool]:
        """What to tell the model, and whether the call failed.

        The wait ends after `timeout` seconds, by default what is left of the turn's. A cancelled run raises.
        """
        return self._call(arguments, timeout, self._cancel)

    def _call(
        self, arguments: Mapping[str, Any], timeout: float | None, cancel: threading.Event | None
    ) -> tuple[str, bool]:
        from skilleval.harnesses.event_loop import OutOfTime  # asyncio is slow to import

        deadline = self._deadline if timeout is None else time.monotonic() + timeout
        try:
            if cancel is not None and cancel.is_set():
                raise Cancelled("the run was stopped")
            if not isinstance(arguments, Mapping):
                raise InvalidToolCall("The arguments must be a JSON object.")
            # The function may change its arguments, and the originals are part of the conversation.
            call = self._signature.bind(copy.deepcopy(dict(arguments)))
            text, failed = _as_text(_result(call, deadline, cancel)), False
        except Cancelled:
            raise
        except OutOfTime:
            text, failed = _OUT_OF_TIME, True
        except InvalidToolCall as error:
            text, failed = str(error), True
        except (Exception, SystemExit) as error:
            log.info("The tool %s raised", self.name, exc_info=True)
            text, failed = f"{type(error).__name__}: {error}", True
        return encodable(shorten(text, _LONGEST_RESULT)), failed


def tools_for(request: Request, workspace: Workspace) -> list[BoundTool]:
    """The request's tools, and the `entity.*` tools if the workspace has entities. Call it as the turn begins."""
    tools = combine_tools(entity_tools(workspace), request.tools)
    deadline = None if request.timeout is None else time.monotonic() + request.timeout
    bound = []
    for tool, wire_name in zip(tools, _wire_names([tool.name for tool in tools]), strict=True):
        signature = signature_of(tool)
        description, schema = for_every_api(tool.description or tool.name, _first_schema(tool, signature, workspace))
        shown = attrs.evolve(signature, schema=schema)
        bound.append(BoundTool(tool.name, wire_name, description, shown, deadline, workspace.cancel))
    return bound


def _first_schema(tool: Tool, signature: Signature, workspace: Workspace) -> dict[str, Any]:
    """The schema that the tool had in this workspace's first turn.

    An API may refuse a conversation whose tools change, as they would when a function appends to its default list.
    """
    known = _first_schemas.setdefault(workspace, {})
    if tool.name not in known or known[tool.name][0]() is not tool:
        known[tool.name] = ref(tool), copy.deepcopy(signature.schema)
    return known[tool.name][1]


def _wire_names(names: Sequence[str]) -> list[str]:
    """A name that is safe as it stands keeps it, whatever comes before it in the list."""
    taken, chosen = set(_BUILT_IN), {}
    for name in sorted(names, key=lambda name: _safe(name) != name):
        wire_name, number = _safe(name), 1
        while wire_name.lower() in taken:
            number += 1
            wire_name = f"{_safe(name)[: _LONGEST_NAME - 5].rstrip('_')}_{number}"
        taken.add(wire_name.lower())
        chosen[name] = wire_name
    return [chosen[name] for name in names]


def _safe(name: str) -> str:
    words = "_".join(re.findall(r"[A-Za-z0-9]+", name))
    return (words if words[:1].isalpha() else f"tool_{words}")[:_LONGEST_NAME].rstrip("_")


def _result(call: Callable[[], object], deadline: float | None, cancel: threading.Event | None) -> object:
    """A plain function that outlasts the wait is left behind in its thread. An async one is cancelled."""
    import asyncio

    from skilleval.harnesses.event_loop import OutOfTime, result_of, wait_for

    def left() -> float | None:
        return None if deadline is None else deadline - time.monotonic()

    if deadline is not None and time.monotonic() >= deadline:
        raise OutOfTime
    result = result_of(_in_thread(call), left(), cancel)
    if not inspect.isawaitable(result):
        return result
    if threading.current_thread().name != "skilleval-loop":
        return wait_for(result, left(), cancel)

    # An async agent is calling, and so holds up the shared loop.
    async def alone(awaitable: Awaitable[object]) -> object:
        return await asyncio.wait_for(awaitable, None if (seconds := left()) is None else seconds + 1)

    return result_of(_in_thread(lambda: asyncio.run(alone(result))), left(), cancel)


def _in_thread(call: Callable[[], object]) -> "Future[object]":
    future: Future[object] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, name="skilleval-tool", daemon=True).start()
    return future


def _as_text(result: object) -> str:
    if isinstance(result, str):
        return result
    from pydantic_core import to_jsonable_python

    plain = to_jsonable_python(result, fallback=lambda item: attrs.asdict(item) if attrs.has(type(item)) else str(item))
    return json.dumps(plain, ensure_ascii=False)
