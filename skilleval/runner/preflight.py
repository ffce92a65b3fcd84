"""What would be wrong for every run, found before any is paid for."""

from collections.abc import Hashable, Iterable

from attrs import frozen

from skilleval.core.case import Judging
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import preflight
from skilleval.judge.judge import Judge
from skilleval.runner.task import Task, starts_programs
from skilleval.workspace.shell_check import require_working_shell


@frozen
class Needs:
    """The harnesses, judges and sandboxes of some tasks, each once. It is small enough to send to a worker."""

    runners: tuple[object, ...]
    sandboxes: frozenset[bool | str]

    def require(self) -> None:
        """Raise unless all of them can run here."""
        for runner in self.runners:
            preflight(runner)
        for sandbox in self.sandboxes:
            require_working_shell(sandbox)


def needs_of(tasks: Iterable[Task]) -> Needs:
    runners: dict[Hashable, object] = {}
    sandboxes = set()
    for task in tasks:
        runners[id(task.harness)] = task.harness
        if (judge := task.needed_judge) is not None:
            runners[judge_key(judge)] = judge
        if task.conditions.sandbox not in sandboxes and task.needs_sandbox:
            sandboxes.add(task.conditions.sandbox)
    return Needs(tuple(runners.values()), frozenset(sandboxes))


def require_ready(tasks: Iterable[Task]) -> None:
    """Raise unless every harness, judge and sandbox that these tasks need can run here."""
    needs_of(tasks).require()


def require_harness_ready(harness: Harness, sandbox: bool | str) -> None:
    """Raise unless `harness` can run here, with a working shell under `sandbox` if it starts programs."""
    preflight(harness)
    if starts_programs(harness):
        require_working_shell(sandbox)


def judge_key(judge: Judging) -> Hashable:
    """The same for judges that differ only in their instructions, since those work or are refused together."""
    model = judge.model if isinstance(judge, Judge) else judge
    return "judge", model if isinstance(model, str) else id(model)
