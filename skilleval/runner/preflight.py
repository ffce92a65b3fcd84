"""What would be wrong for every run, found before any is paid for."""

from collections.abc import Hashable, Iterable

from skilleval.core.protocols import Judging
from skilleval.harnesses.choice import preflight
from skilleval.judge.judge import Judge
from skilleval.runner.work import Task
from skilleval.workspace.sandbox import backend


def require_ready(tasks: Iterable[Task]) -> None:
    """Raise unless every harness, judge and sandbox that these tasks need can run here."""
    runners: dict[Hashable, object] = {}
    sandboxes = set()
    for task in tasks:
        runners[id(task.harness)] = task.harness
        if (judge := task.needed_judge) is not None:
            runners[account(judge)] = judge
        if task.needs_sandbox:
            sandboxes.add(task.conditions.sandbox)
    for runner in runners.values():
        preflight(runner)
    for sandbox in sandboxes:
        backend(sandbox)


def account(judge: Judging) -> Hashable:
    """The same for judges that differ only in their instructions, since those work or are refused together."""
    model = judge.model if isinstance(judge, Judge) else judge
    return "judge", model if isinstance(model, str) else id(model)
