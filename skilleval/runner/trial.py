"""All trials of one case on one harness."""

import logging
import threading
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import cast

from attrs import evolve, frozen

from skilleval.core.activation import with_preload_suffix
from skilleval.core.case import Case, Judging, Outcome, every_assertion
from skilleval.core.conversation import Reply, redact_reply
from skilleval.core.errors import ArgumentError, ErrorKind, describe, kind_of, message_of
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.trial import Arm, Fingerprints, Trial, redact_verdict, require_arm
from skilleval.core.usage import Usage, total
from skilleval.core.validators import require_flag
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.parts import harness_digest, with_agent
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.harnesses.retries import with_retries
from skilleval.judge.grade import JudgeLike, as_judge, grade, needs_judge
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.copies import Copies, lent
from skilleval.runner.preflight import require_ready
from skilleval.runner.preload import ask_preloaded
from skilleval.runner.task import Event, EventKind, Result, Task, WorkspaceOptions, ask, log_of, starts_programs
from skilleval.workspace.workspace import Paths, Workspace

# MERGED FROM runner.run_trial: One case, once.


def run_trial(
    case: Case,
    harness: Harness | str,
    *,
    skills: SkillsLike = (),
    arm: Arm = "skill",
    preload: bool = False,
    judge: JudgeLike = "auto",
    sandbox: bool | str = True,
    keep_workspace: bool = False,
    hide: Paths = (),
    allow: Paths = (),
    cancel: threading.Event | None = None,
) -> Trial:
    """Run a case's turns in a fresh workspace with `skills` installed, and grade them.

    `arm` only labels the trial, so leave `skills` out for a baseline. What would be wrong for any trial (no binary,
    key or sandbox) raises before the agent starts; any other failure is the trial's `error`. With `preload`, the skills
    are loaded for the agent, and the trial's `model` ends in `+preload`.
    """
    if not isinstance(case, Case):
        raise ArgumentError(f"run_trial takes one Case, not {type(case).__name__}. For a suite, use run_suite.")
    require_arm(arm)
    require_flag("preload", preload)
    installed = as_skills(skills)
    if preload and arm == "skill" and not installed:
        raise ArgumentError('There is no skill to preload. Pass skills=, or arm="baseline".')
    conditions = WorkspaceOptions(sandbox=sandbox, keep=keep_workspace, hide=hide, allow=allow)
    task = TrialTask("", case, as_harness(harness), installed, arm, as_judge(judge), conditions, preload)
    if trial := task.foregone():
        return trial
    require_ready([task])
    return with_agent(task.run(cancel), harness_digest(task.harness))


# MERGED FROM runner.trial_task: One trial, from an empty workspace to its verdicts.


log = logging.getLogger("skilleval")


@frozen(eq=False)
class TrialTask:
    """All that one trial needs. Whatever goes wrong in `run` is that trial's error."""

    suite: str
    case: Case
    harness: Harness
    skills: tuple[Skill, ...]
    arm: Arm
    judge: Judging | None
    conditions: WorkspaceOptions
    preload: bool = False

    @property
    def model(self) -> str:
        return with_preload_suffix(self.harness.model) if self.preload else self.harness.model

    @property
    def needed_judge(self) -> Judging | None:
        return self.judge if needs_judge(every_assertion(self.case)) else None

    @property
    def needs_sandbox(self) -> bool:
        commands = [a for a in every_assertion(self.case) if getattr(a, "_changes_workspace", False) is True]
        return starts_programs(self.harness) or any(commands)

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> Trial:
        attempts: list[_Attempt] = []

        def attempt() -> Trial:
            attempts.append(_Attempt(self, cancel, copies))
            return attempts[-1].run()

        try:
            trial = with_retries(attempt, self.harness, cancel)
        except (Exception, SystemExit) as error:
            trial = attempts[-1].failed(error)
        return _with_earlier(trial, attempts[:-1]) if len(attempts) > 1 else trial

    def unrun(self, error: str) -> Trial:
        return Trial(case_id=self.case.id, model=self.model, arm=self.arm, status=Status.ERROR, error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        return Event(kind=kind, model=self.model, suite=self.suite, case=self.case.id, arm=self.arm, result=result)

    def foregone(self) -> Trial | None:
        """The result of a case that can't start or is skipped, which is known without paying for a run."""
        case = self.case
        if case.error:
            return self.unrun(case.error)
        if case.skip:
            verdicts = (Verdict(Status.SKIP, evidence=case.skip),)
            return Trial(case_id=case.id, model=self.model, arm=self.arm, status=Status.SKIP, verdicts=verdicts)
        if case.files:
            try:
                self.workspace(None).close()
            except Exception as error:
                return self.unrun(describe(error, ErrorKind.WORKSPACE))
        return None

    def workspace(self, cancel: threading.Event | None) -> Workspace:
        given = self.conditions
        return Workspace.for_case(
            self.case,
            skills=self.skills,
            sandbox=given.sandbox,
            keep=given.keep,
            hide=given.hide,
            allow=given.allow,
            cancel=cancel,
        )


class _Attempt:
    """One try in a fresh workspace. It remembers how far it got, for the case that it fails."""

    def __init__(self, task: TrialTask, cancel: threading.Event | None, copies: Copies | None) -> None:
        self.task, self.cancel, self.copies = task, cancel, copies
        self.workspace: Workspace | None = None
        self.replies: list[Reply] = []
        self.verdicts: list[Verdict] = []
        self.spent: list[Usage] = []

    def run(self) -> Trial:
        task, case = self.task, self.task.case
        with lent(task.workspace(self.cancel), self.copies) as workspace:
            self.workspace = workspace
            for number, turn in enumerate(case.turns, 1):
                self._ask(workspace)
                if turn.assertions:
                    own = Outcome(case, self.replies[-1:], workspace, earlier=self.replies[:-1])
                    self.verdicts += (evolve(v, turn=number) for v in grade(turn.assertions, own, judge=task.judge))
            outcome = Outcome(case, self.replies, workspace, judge=task.judge)
            self.verdicts += grade(case.assertions, outcome, judge=task.judge)
            trial = Trial.from_outcome(outcome, self.verdicts, model=task.model, arm=task.arm)
            return evolve(trial, workspace=self._kept()) if workspace.keep else trial

    def _ask(self, workspace: Workspace) -> None:
        workspace.raise_if_cancelled()
        request = self.task.case.request(self.replies, stop_when=lambda _: workspace.cancelled)
        asking = ask_preloaded if self.task.preload else ask
        self.replies.append(asking(self.task.harness, request, workspace, self.spent))
        workspace.raise_if_cancelled()  # The agent may have been cut short, and half a run is never graded.

    def failed(self, error: BaseException) -> Trial:
        secrets = self.workspace.secrets if self.workspace else set()
        described = redact(describe(error, ErrorKind.HARNESS), secrets)
        log.info('Case "%s" on %s: %s', self.task.case.id, self.task.model, described)
        return evolve(
            self.task.unrun(described),
            verdicts=tuple(redact_verdict(verdict, secrets) for verdict in self.verdicts),
            replies=tuple(redact_reply(reply, secrets) for reply in self.replies),
            skills=tuple(skill.name for skill in self.task.skills),
            log=redact(log_of(error), secrets),
            usage=total(self.spent) if self.spent else None,
            workspace=self._kept(),
        )

    def _kept(self) -> Path | None:
        made = self.workspace and self.workspace._made
        return made.work if made and made.keep else None


def _with_earlier(trial: Trial, earlier: list[_Attempt]) -> Trial:
    """Tries that failed were paid for too."""
    # A try that reports nothing was refused at the door, and must not make known figures look partial.
    spent = [usage for attempt in earlier for usage in attempt.spent if usage != Usage()]
    judged = [verdict.usage for attempt in earlier for verdict in attempt.verdicts if verdict.usage]
    verdicts = trial.verdicts
    if judged and verdicts:
        verdicts = (evolve(verdicts[0], usage=total([*judged, verdicts[0].usage])), *verdicts[1:])
    return evolve(trial, usage=total([*spent, trial.usage]), verdicts=verdicts)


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
            if kind_of(error) is ErrorKind.REBUILD:
                self.not_rebuilt += (message_of(error),)
                self.expected += 1
                return [original]
            task = original
        self._trials[task] = with_agent(result, self.agent()) if result.fingerprints else self._stamped(result)
        if task is not self._scout:
            return ()
        if kind_of(error) is ErrorKind.SETUP:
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
        return cast(Trial, stand_in.unrun(ErrorKind.CANCELLED.with_message("the run was interrupted")))

    def _to_run(self) -> Sequence[TrialTask]:
        if not (self._trials or self._regrades):
            return self.tasks
        graded_only = set(self._regrades.values())
        return [task for task in self.tasks if task not in self._trials and task not in graded_only]
