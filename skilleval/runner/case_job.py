"""All trials of one case on one harness."""

from collections.abc import Callable, Mapping, Sequence
from typing import cast

from attrs import evolve

from skilleval.core.errors import SetupError
from skilleval.core.trial import Arm, Fingerprints, Trial
from skilleval.fingerprints.parts import with_agent
from skilleval.runner.trial_task import TrialTask
from skilleval.runner.work import Task
from skilleval.workspace.rebuild import RebuildError


class CaseJob:
    """`tasks` are distinct objects, in the order of their results. A case that can't start has one trial.

    `agent` gives the harness's fingerprint. `not_rebuilt` says why trials ran that were only to be graded again.
    Trials that got no answer take the `wanted` fingerprints, by which a store tells whether older results still hold.
    """

    __slots__ = (
        "_held",
        "_regrades",
        "_scout",
        "_trials",
        "agent",
        "expected",
        "foregone",
        "not_rebuilt",
        "tasks",
        "wanted",
    )

    def __init__(self, tasks: Sequence[TrialTask], agent: Callable[[], str]) -> None:
        known = tasks[0].foregone()
        self.tasks, self.agent, self.foregone = tasks[:1] if known else tasks, agent, known is not None
        self.expected = 0 if known else len(tasks)
        self.not_rebuilt: tuple[str, ...] = ()
        self.wanted: Mapping[Arm, Fingerprints] | None = None
        self._trials: dict[Task, Trial] = {tasks[0]: known} if known else {}
        self._regrades: dict[Task, TrialTask] = {}
        self._scout: TrialTask | None = None
        self._held: Sequence[TrialTask] = ()

    def reuse(self, task: TrialTask, trial: Trial | None) -> None:
        """Take a kept trial for the task's result, or else do without one."""
        self.expected -= 1
        if trial is None:
            self.tasks = [each for each in self.tasks if each is not task]
        else:
            self._trials[task] = trial

    def regrade(self, task: TrialTask, instead: Task) -> None:
        """The task itself then runs only if the kept workspace can't be rebuilt."""
        self._regrades[instead] = task

    def sample(self) -> Task | None:
        return next(iter(self._to_run() or self._regrades), None)

    def start(self) -> Sequence[Task]:
        """With a set-up, one trial goes ahead and shows whether that works."""
        runs = self._to_run()
        if runs and runs[0].case.setup:
            self._scout, self._held, runs = runs[0], runs[1:], runs[:1]
        return [*self._regrades, *runs]

    def finish(self, task: Task, result: Trial) -> Sequence[Task]:
        error = result.error or ""
        if original := self._regrades.pop(task, None):
            if error.startswith(RebuildError.kind):
                self.not_rebuilt += (error.partition(": ")[2],)
                self.expected += 1
                return [original]
            task = original
        self._trials[task] = with_agent(result, self.agent()) if result.fingerprints else self._stamped(result)
        if task is not self._scout:
            return ()
        if error.startswith(SetupError.kind):
            self.tasks = [each for each in self.tasks if each not in self._held]
            self.expected -= len(self._held)
            return ()
        return self._held

    def kept(self, result: Trial) -> Trial | None:
        """A result as this job holds it, or `None` if it was set aside."""
        return next((trial for trial in reversed(self._trials.values()) if trial.id == result.id), None)

    def settled(self) -> list[Trial]:
        return list(self._trials.values())

    def trials(self) -> list[Trial]:
        return [self._trials.get(task) or self._stamped(self._interrupted(task)) for task in self.tasks]

    def _stamped(self, trial: Trial) -> Trial:
        return evolve(trial, fingerprints=self.wanted[trial.arm]) if self.wanted and not trial.fingerprints else trial

    def _interrupted(self, task: Task) -> Trial:
        stand_in = next((instead for instead, original in self._regrades.items() if original is task), task)
        return cast(Trial, stand_in.unrun("cancelled: the run was interrupted"))

    def _to_run(self) -> Sequence[TrialTask]:
        if not (self._trials or self._regrades):
            return self.tasks
        graded_only = set(self._regrades.values())
        return [task for task in self.tasks if task not in self._trials and task not in graded_only]
