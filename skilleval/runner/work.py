"""What the schedule runs: tasks, which are picklable and go to workers, and jobs, which stay with the caller."""

import threading
from collections.abc import Sequence
from typing import Protocol, TypeAlias, TypeVar

from skilleval.core.protocols import Judging
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.harnesses.protocol import Harness
from skilleval.runner.conditions import Conditions
from skilleval.runner.copies import Copies

Result: TypeAlias = Trial | TriggerRun

_Task = TypeVar("_Task", bound="Task")
_Result_contra = TypeVar("_Result_contra", bound=Result, contravariant=True)


class Task(Protocol):
    """One agent run. It depends on no other, and whatever goes wrong in `run` is its result's error."""

    @property
    def harness(self) -> Harness: ...

    @property
    def conditions(self) -> Conditions: ...

    @property
    def needed_judge(self) -> Judging | None: ...

    @property
    def needs_sandbox(self) -> bool: ...

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> Result: ...

    def unrun(self, error: str) -> Result: ...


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
