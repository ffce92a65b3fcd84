"""`FunctionHarness`: a Python function as the agent."""

import functools
import inspect
import threading
import time
import weakref
from collections.abc import Awaitable, Callable

from attrs import Factory, evolve, field, frozen
from attrs.converters import optional

from skilleval.core import validators
from skilleval.core.conversation import Agent, Reply, Request
from skilleval.core.errors import ArgumentError, HarnessError
from skilleval.core.trial import UNRELIABLE
from skilleval.fingerprints.agents import function_digest, read_source
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.workspace import Workspace

_Answer = str | Reply
_Function = Callable[[Request, Workspace], _Answer | Awaitable[_Answer]]

# By a harness's id. Each entry holds the harness too, so that its id can't be given to another.
_FINGERPRINTS: "weakref.WeakKeyDictionary[WorkspaceGroup, dict[int, tuple[object, str]]]" = weakref.WeakKeyDictionary()
_FINGERPRINTS_LOCK = threading.RLock()


def _default_model(harness: "FunctionHarness") -> str:
    function = harness.function
    while isinstance(function, functools.partial):
        function = function.func
    return f"function/{getattr(function, '__name__', type(function).__name__).strip('<>')}"


@frozen
class FunctionHarness:
    """An agent that is a Python function, plain or async.

    The function runs outside the sandbox, but what it starts with `workspace.run` runs inside it. All async functions
    share one event loop, so they should not block it. At a case's `timeout` an async function is cancelled. A plain one
    can't be: its programs are ended, and it keeps running in its thread.

    Args:
        function: Called as `function(request, workspace)`. It returns the reply's text or a `Reply`.
        model: The key of its results. The default is `function/` and the function's name.
        version: Your word for the agent as it is now. Change it when something changes that the fingerprint can't see,
            such as a server or an installed package. Without it, a function that reads such an object as an API client
            never has its stored results reused.

    Raises:
        SkillEvalError: `function` doesn't take these two arguments, or `model` is blank.
    """

    function: _Function
    model: str = field(default=Factory(_default_model, takes_self=True), validator=validators.not_blank, kw_only=True)
    version: str | None = field(default=None, converter=optional(str), kw_only=True)

    def __attrs_post_init__(self) -> None:
        try:
            inspect.signature(self.function).bind(None, None)
        except TypeError:
            raise ArgumentError(f"{self.function!r} must be a function of (request, workspace).") from None
        except ValueError:
            pass  # A built-in function has no signature to check.
        read_source(self.function)  # The file may be edited while this version of the function still runs.

    def fingerprint(self) -> str:
        """Identify this agent, so that results of a different one are not reused.

        Returns:
            A digest of `version`, of the function's source, and of your values, classes, helpers and files that it
            reads, as they are now. It begins with `?` if one of them can't be read and there is no `version`.
        """
        return function_digest(self.function, self.version)

    def run(self, request: Request, workspace: Workspace) -> Reply:
        """Run one turn by calling the function once. Any exception that it raises is passed on.

        Args:
            request: The function's first argument. Its `timeout` limits the call.
            workspace: The function's second argument.

        Returns:
            The function's reply, or an empty one with the `stop_reason` `timeout` if the time ran out.

        Raises:
            HarnessError: The function returned neither text nor a `Reply`.
        """
        of_group = self._fingerprint_in_group(workspace)
        before, started = of_group or self.fingerprint(), time.perf_counter()
        if request.timeout is None:
            answer = self.function(request, workspace)
        else:
            answer = _call_with_timeout(self.function, request, workspace)
        if not isinstance(answer, _Answer) and inspect.isawaitable(answer):
            answer = _await_with_timeout(answer, request, workspace)
        seconds = time.perf_counter() - started
        # If running changes it, no two trials would seem to have the same agent.
        fingerprint = before if of_group or before == self.fingerprint() else UNRELIABLE
        agent = Agent("FunctionHarness", self.version, fingerprint=fingerprint)
        if isinstance(answer, str):
            return Reply(answer, seconds=seconds, agent=agent, system=request.system)
        if not isinstance(answer, Reply):
            raise HarnessError(f"The function returned {type(answer).__name__}. Return the answer's text, or a Reply.")
        return evolve(
            answer,
            seconds=seconds if answer.seconds is None else answer.seconds,
            agent=evolve(answer.agent, fingerprint=fingerprint) if answer.agent else agent,
            system=answer.system or request.system,
        )

    def _fingerprint_in_group(self, workspace: object) -> str | None:
        """Reading all that the function uses takes time, so the workspaces of a group do it once."""
        if not (isinstance(workspace, Workspace) and workspace.group):
            return None
        with _FINGERPRINTS_LOCK:
            known = _FINGERPRINTS.setdefault(workspace.group, {})
            if id(self) not in known:
                known[id(self)] = self, self.fingerprint()
            return known[id(self)][1]


def _call_with_timeout(function: _Function, request: Request, workspace: Workspace) -> _Answer | Awaitable[_Answer]:
    from skilleval.harnesses.event_loop import OutOfTime, result_of, start_thread  # asyncio is slow to import

    thread, future = start_thread(lambda: function(request, workspace), "skilleval-function")
    try:
        return result_of(future, request.timeout, workspace.cancel)
    except OutOfTime:
        workspace.end_programs(block=thread)
        return Reply("", stop_reason="timeout")


def _await_with_timeout(answer: Awaitable[_Answer], request: Request, workspace: Workspace) -> _Answer:
    from skilleval.harnesses.event_loop import OutOfTime, user_loop  # asyncio is slow to import

    try:
        return user_loop.wait_for(answer, request.timeout, workspace.cancel)
    except OutOfTime:
        workspace.end_programs()
        return Reply("", stop_reason="timeout")
