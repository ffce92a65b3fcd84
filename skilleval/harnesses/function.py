"""The caller's own function as an agent."""

import concurrent.futures
import functools
import inspect
import threading
import time
from collections.abc import Awaitable, Callable

from attrs import Factory, evolve, field, frozen

from skilleval.core import validators
from skilleval.core.conversation import Agent, Reply, Request
from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.fingerprints.agents import source_digest
from skilleval.workspace.workspace import Workspace

Answer = str | Reply
Function = Callable[[Request, Workspace], Answer | Awaitable[Answer]]


def _default_model(harness: "FunctionHarness") -> str:
    function = harness.function
    while isinstance(function, functools.partial):
        function = function.func
    return f"function/{getattr(function, '__name__', type(function).__name__).strip('<>')}"


@frozen
class FunctionHarness:
    """An agent that is `function(request, workspace)`, plain or async, and returns text or a `Reply`.

    It is the caller's code and runs unconfined; what it starts through `workspace.run` is confined. All async
    functions share one event loop, so they should not block it. When a case's `timeout` is reached an async function
    is cancelled. A plain one can't be: its programs are ended, and it is left behind in its thread.
    """

    function: Function
    model: str = field(default=Factory(_default_model, takes_self=True), validator=validators.not_blank, kw_only=True)
    _agent: Agent = field(init=False, eq=False, repr=False)

    def __attrs_post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind(None, None)
        except TypeError:
            raise ArgumentError(f"{self.function!r} must be a function of (request, workspace).") from None
        except ValueError:
            pass  # A built-in function has no signature to check.
        # The source is read now: the file may be edited while this version of the function still runs.
        object.__setattr__(self, "_agent", Agent("FunctionHarness", fingerprint=source_digest(self.function)))

    def fingerprint(self) -> str:
        """Text that changes with the function's own source, but not with what it calls or closes over."""
        return self._agent.fingerprint or ""

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Call the function once."""
        started = time.perf_counter()
        answer = self.function(request, workspace) if request.timeout is None else self._in_time(request, workspace)
        if not isinstance(answer, Answer) and inspect.isawaitable(answer):
            answer = _awaited(answer, request, workspace)
        seconds = time.perf_counter() - started
        if isinstance(answer, str):
            return Reply(answer, seconds=seconds, agent=self._agent, system=request.system)
        if not isinstance(answer, Reply):
            raise HarnessError(f"The function returned {type(answer).__name__}. Return the answer's text, or a Reply.")
        return evolve(
            answer,
            seconds=seconds if answer.seconds is None else answer.seconds,
            agent=evolve(answer.agent, fingerprint=self.fingerprint()) if answer.agent else self._agent,
            system=answer.system or request.system,
        )

    def _in_time(self, request: Request, workspace: Workspace) -> Answer | Awaitable[Answer]:
        from skilleval.harnesses.event_loop import OutOfTime, result_of

        future: concurrent.futures.Future[Answer | Awaitable[Answer]] = concurrent.futures.Future()

        def call() -> None:
            try:
                future.set_result(self.function(request, workspace))
            except BaseException as error:
                future.set_exception(error)

        thread = threading.Thread(target=call, name="skilleval-function", daemon=True)
        thread.start()
        try:
            return result_of(future, request.timeout, workspace.cancel)
        except OutOfTime:
            workspace.end_programs(block=thread)
            return Reply("", stop_reason="timeout")


def _awaited(answer: Awaitable[Answer], request: Request, workspace: Workspace) -> Answer:
    from skilleval.harnesses.event_loop import OutOfTime, wait_for  # asyncio is slow to import

    try:
        return wait_for(answer, request.timeout, workspace.cancel)
    except OutOfTime:
        workspace.end_programs()
        return Reply("", stop_reason="timeout")
