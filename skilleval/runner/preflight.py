"""Finding what would be wrong for every run, before any is paid for."""

from collections.abc import Hashable, Iterable

from attrs import frozen

from skilleval.core.case import Judging
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import preflight
from skilleval.judge.judge import Judge
from skilleval.runner.task import Task, starts_programs
from skilleval.workspace.shell_check import require_working_shell


@frozen
class Requirements:
    """The harnesses, judges and sandboxes that some tasks need, each once. It is small enough to send to a worker."""

    harnesses_and_judges: tuple[object, ...]
    sandboxes: frozenset[bool | str]

    @classmethod
    def of(cls, tasks: Iterable[Task]) -> "Requirements":
        needed: dict[Hashable, object] = {}
        sandboxes = set()
        for task in tasks:
            needed[id(task.harness)] = task.harness
            if (judge := task.needed_judge) is not None:
                needed[judge_key(judge)] = judge
            if task.workspace_options.sandbox not in sandboxes and task.needs_sandbox:
                sandboxes.add(task.workspace_options.sandbox)
        return cls(tuple(needed.values()), frozenset(sandboxes))

    def check(self) -> None:
        """Raise unless all of them can run here."""
        for each in self.harnesses_and_judges:
            preflight(each)
        for sandbox in self.sandboxes:
            require_working_shell(sandbox)


def require_harness_ready(harness: Harness, sandbox: bool | str) -> None:
    """Raise unless `harness` can run here, with a working shell under `sandbox` if it starts programs."""
    Requirements((harness,), frozenset([sandbox] if starts_programs(harness) else [])).check()


def judge_key(judge: Judging) -> Hashable:
    """A key that is the same for judges which differ only in their instructions: they work or fail together."""
    model = judge.model if isinstance(judge, Judge) else judge
    return "judge", model if isinstance(model, str) else id(model)
