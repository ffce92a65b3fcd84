"""What the schedule runs: tasks, which are picklable and go to workers, and jobs, which stay with the caller."""

import threading
from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeAlias, TypeVar

from skilleval.core.case import Judging
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.harnesses.protocol import Harness
from skilleval.runner.conditions import Conditions
from skilleval.runner.copies import Copies
from skilleval.runner.events import Event, EventKind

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
    def conditions(self) -> Conditions: ...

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
Keep: TypeAlias = Callable[[AnyJob, Task, Result], None]
