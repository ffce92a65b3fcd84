"""Tasks and jobs, the units of work in a sweep, and what all tasks have in common.

A task is one agent run. It can be pickled and goes to a worker. A job is one case or query on one harness. It stays
in the caller's thread, and says which of its tasks are worth running.
"""

import threading
import traceback
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.case import Case, Judging
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import HarnessError
from skilleval.core.skill import Installation
from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.usage import Usage
from skilleval.harnesses.base import Harness
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.sandbox import require_sandbox_choice
from skilleval.workspace.workspace import Workspace

Result: TypeAlias = Trial | TriggerRun
EventKind = Literal["start", "finish"]

_Task = TypeVar("_Task", bound="Task")
_Result_contra = TypeVar("_Result_contra", bound=Result, contravariant=True)


@frozen(kw_only=True)
class Event:
    """The start or finish of a trial or of a trigger's run, as `on_event` receives it.

    A run that is cancelled before it starts has only a finish.

    Attributes:
        kind: `"start"` or `"finish"`.
        model: The harness's model.
        suite: A trial's suite. A trigger's run has none, since several suites may share it.
        case: The id of a trial's case.
        arm: A trial's arm.
        query: The query of a trigger's run.
        result: For a finish, the trial or the trigger's run.
    """

    kind: EventKind
    model: str
    suite: str | None = None
    case: str | None = None
    arm: Arm | None = None
    query: str | None = None
    result: Trial | TriggerRun | None = None


@frozen(kw_only=True)
class WorkspaceOptions:
    """The arguments to `Workspace` that all tasks of a sweep share. These options alone travel to a worker."""

    sandbox: bool | str = True
    keep: bool = False
    hide: tuple[Path, ...] = field(default=(), converter=validators.paths)
    allow: tuple[Path, ...] = field(default=(), converter=validators.paths)

    def __attrs_post_init__(self) -> None:
        require_sandbox_choice(self.sandbox)

    def hiding(self, paths: Iterable[Path]) -> "WorkspaceOptions":
        """The same options, with these paths hidden too."""
        return evolve(self, hide=dict.fromkeys((*self.hide, *paths)))

    def for_case(
        self,
        case: Case,
        installation: Installation,
        cancel: threading.Event | None = None,
        group: WorkspaceGroup | None = None,
    ) -> Workspace:
        """Make the workspace for one trial."""
        return Workspace.for_case(
            case,
            skills=installation.skills,
            neighbours=installation.neighbours,
            plugins=installation.plugins,
            sandbox=self.sandbox,
            keep=self.keep,
            hide=self.hide,
            allow=self.allow,
            cancel=cancel,
            group=group,
        )


class Task(Protocol):
    """One agent run, as a frozen record. It depends on no other task.

    The files that its `Skill`s and its `Case` name travel with it to a worker on another machine.
    """

    @property
    def harness(self) -> Harness | None:
        """The agent, or `None` if the task only grades. Its result is then `reused`, and only the judge costs."""

    @property
    def workspace_options(self) -> WorkspaceOptions: ...

    @property
    def needed_judge(self) -> Judging | None: ...

    @property
    def needs_sandbox(self) -> bool: ...

    def run(self, cancel: threading.Event | None = None, group: WorkspaceGroup | None = None) -> Result:
        """Do the work. Whatever goes wrong becomes the result's `error`."""

    def error_result(self, error: str) -> Result:
        """The result to use if the task can't run."""

    def event(self, kind: EventKind, result: Result | None = None) -> Event: ...


class Job(Protocol[_Task, _Result_contra]):
    """A case or a query on one harness. It says which tasks are worth running, given the results so far."""

    @property
    def expected(self) -> int:
        """How many tasks it will have run in the end, as far as that is known now."""

    def sample(self) -> _Task | None:
        """A task that needs all that any of its tasks need, or `None` if it has nothing to run."""

    def start(self) -> Sequence[_Task]:
        """Return the first tasks. This is called once, when the job's turn has come."""

    def finish(self, task: _Task, result: _Result_contra) -> Sequence[_Task]:
        """Take a task's result, and return the tasks that follow from it."""


AnyJob: TypeAlias = Job[Any, Any]

Listener: TypeAlias = Callable[[AnyJob, Task, Result], None]
"""Called with each result, once its job has it."""


def ask(harness: Harness, request: Request, workspace: Workspace, spent: list[Usage]) -> Reply:
    """Get one reply from a harness, which may be anybody's code. Its cost is added to `spent`, also if this raises."""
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
    """What to store as the log of a run that ended in this error."""
    return error.log if isinstance(error, HarnessError) else "".join(traceback.format_exception(error))


def starts_programs(harness: Harness) -> bool:
    """Whether a harness is known to need the sandbox."""
    return bool(getattr(harness, "_starts_programs", False))
