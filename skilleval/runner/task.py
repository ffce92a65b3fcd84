"""One request to a harness, which may be anybody's code."""

import logging
import threading
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.case import Judging
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.usage import Usage
from skilleval.harnesses.base import Harness
from skilleval.runner.copies import Copies
from skilleval.workspace.sandbox import require_sandbox_choice
from skilleval.workspace.workspace import Workspace

# MERGED FROM runner.conditions: What all workspaces of one run have in common.


@frozen(kw_only=True)
class WorkspaceOptions:
    """The arguments of the same names to `Workspace`."""

    sandbox: bool | str = True
    keep: bool = False
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths)
    allow: tuple[Path, ...] = field(default=(), converter=validators.paths)

    def __attrs_post_init__(self) -> None:
        require_sandbox_choice(self.sandbox)

    def hiding(self, paths: Iterable[Path]) -> "WorkspaceOptions":
        return evolve(self, hide=dict.fromkeys((*self.hide, *paths)))


# MERGED FROM runner.events: What a sweep tells its caller as it goes.


log = logging.getLogger("skilleval")

EventKind = Literal["start", "finish"]


@frozen(kw_only=True)
class Event:
    """The `"start"` or `"finish"` of a trial or of a trigger's run, as `on_event` hears of it.

    A trial has its `suite`, its `case` (the id) and its `arm`. A trigger's run has its `query` instead, and no suite,
    since several may share it. A finish has the `result`. What is called off before it starts has only a finish.
    """

    kind: EventKind
    model: str
    suite: str | None = None
    case: str | None = None
    arm: Arm | None = None
    query: str | None = None
    result: Trial | TriggerRun | None = None


class Announcer:
    """Calls `on_event`, whose errors are logged and stop nothing."""

    def __init__(self, on_event: Callable[[Event], object]) -> None:
        self._on_event, self._has_failed = on_event, False

    def __call__(self, event: Event) -> None:
        try:
            self._on_event(event)
        except Exception:
            level, self._has_failed = logging.DEBUG if self._has_failed else logging.WARNING, True
            log.log(level, "on_event raised. The run goes on, and further errors are logged as debug.", exc_info=True)


# MERGED FROM runner.work: What the schedule runs: tasks, which are picklable and go to workers, and jobs, which stay with the caller.


Result: TypeAlias = Trial | TriggerRun

Ending = Literal["finished", "cancelled", "max_cost", "interrupted"]
"""Why a sweep ended. Only after `"finished"` has every task had its turn."""

_Task = TypeVar("_Task", bound="Task")
_Result_contra = TypeVar("_Result_contra", bound=Result, contravariant=True)


class Task(Protocol):
    """One agent run. It depends on no other, and whatever goes wrong in `run` is its result's error.

    It is a frozen record. The files that its `Skill`s and its `Case` name travel with it to a worker elsewhere.
    """

    @property
    def harness(self) -> Harness | None:
        """`None` if it runs no agent, but only grades. Its result is then `reused`, and only the judge costs."""

    @property
    def conditions(self) -> WorkspaceOptions: ...

    @property
    def needed_judge(self) -> Judging | None: ...

    @property
    def needs_sandbox(self) -> bool: ...

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> Result: ...

    def unrun(self, error: str) -> Result: ...

    def event(self, kind: EventKind, result: Result | None = None) -> Event: ...


class Job(Protocol[_Task, _Result_contra]):
    """A case or a query on one harness. It says which tasks are worth running, given the results so far."""

    @property
    def expected(self) -> int:
        """How many tasks it will have run in the end, as far as that is known now."""

    def sample(self) -> _Task | None:
        """A task that needs all that any of its tasks need, or `None` if it has nothing to run."""

    def start(self) -> Sequence[_Task]:
        """The first tasks. This is called once, when the job's turn has come."""

    def finish(self, task: _Task, result: _Result_contra) -> Sequence[_Task]:
        """Take a task's result, and return the tasks that follow from it."""


AnyJob: TypeAlias = Job[Any, Any]
Listener: TypeAlias = Callable[[AnyJob, Task, Result], None]


def ask(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """The reply. What it cost is added to `spent`, also where this raises."""
    try:
        reply = harness.run(request, workspace)
        if not isinstance(reply, Reply):
            raise HarnessError(f"A harness must return a Reply, not {type(reply).__name__}: write Reply(text).")
    except BaseException as error:
        reported = getattr(error, "usage", None)
        spent.append(reported if isinstance(reported, Usage) else Usage())
        raise
    spent.append(reply.usage)
    return reply


def log_of(error: BaseException) -> str:
    return error.log if isinstance(error, HarnessError) else "".join(traceback.format_exception(error))


def starts_programs(harness: Harness) -> bool:
    return bool(getattr(harness, "_starts_programs", False))
