"""All trials of one case on one harness."""

from collections.abc import Sequence

from skilleval.core.errors import SetupError
from skilleval.core.trial import Trial
from skilleval.runner.trial_task import TrialTask


class CaseJob:
    """`tasks` are distinct objects, in the order of their results. A case that can't start has one trial."""

    __slots__ = ("_trials", "tasks")

    def __init__(self, tasks: Sequence[TrialTask]) -> None:
        known = tasks[0].foregone()
        self.tasks = tasks[:1] if known else tasks
        self._trials: dict[TrialTask, Trial] = {tasks[0]: known} if known else {}

    @property
    def expected(self) -> int:
        return len(self.tasks)

    def sample(self) -> TrialTask | None:
        return next(iter(self._open()), None)

    def start(self) -> Sequence[TrialTask]:
        """With a set-up, one trial goes ahead and shows whether that works."""
        return self._open()[:1] if self.tasks[0].case.setup else self._open()

    def finish(self, task: TrialTask, result: Trial) -> Sequence[TrialTask]:
        self._trials[task] = result
        if not (task.case.setup and task is self.tasks[0]):
            return ()
        if (result.error or "").startswith(SetupError.kind):
            self.tasks = [task]
        return self._open()

    def trials(self) -> list[Trial]:
        return [self._trials.get(task) or task.unrun("cancelled: the run was interrupted") for task in self.tasks]

    def _open(self) -> list[TrialTask]:
        return [task for task in self.tasks if task not in self._trials]
