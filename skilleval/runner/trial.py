"""Trials: running one case once (`run_trial`, `TrialTask`), and collecting all trials of a case (`CaseJob`)."""

import logging
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

from attrs import evolve, field, frozen

from skilleval.core import validators
from skilleval.core.activation import with_preload_suffix
from skilleval.core.case import Case, Judging, Outcome, every_assertion, needed_plugin_part, needs_judge, runs_commands
from skilleval.core.conversation import Reply, redact_reply
from skilleval.core.errors import ArgumentError, ErrorKind, WorkspaceError, describe, kind_of, message_of
from skilleval.core.secrets import redact
from skilleval.core.skill import Installation
from skilleval.core.trial import UNRELIABLE, Arm, Fingerprints, Trial, redact_verdict, require_arm
from skilleval.core.usage import Usage, total
from skilleval.core.validators import require_flag
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.parts import HarnessDigest, with_agent
from skilleval.harnesses.base import Harness, loads_plugins
from skilleval.harnesses.function import FunctionHarness
from skilleval.harnesses.resolve import as_harness
from skilleval.harnesses.retries import with_retries
from skilleval.judge.grade import JudgeLike, as_judge, grade
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.preflight import Requirements
from skilleval.runner.preload import ask_as_user, ask_preloaded, needs_preload
from skilleval.runner.task import Event, EventKind, Result, Task, WorkspaceOptions, ask, log_of, starts_programs
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.workspace import Paths, Workspace

log = logging.getLogger("skilleval")

_NONE_ADDED: Mapping[Arm, int] = {}


def run_trial(
    case: Case,
    harness: Harness | str,
    *,
    skills: SkillsLike = (),
    neighbours: SkillsLike = (),
    plugins: Paths = (),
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

    Args:
        case: The case to run.
        harness: A `Harness`, or a `"provider/model-id"` string.
        skills: The skills to install, or their folders. Leave them out for a baseline.
        neighbours: Skills to install that are not under test. Give both arms the same.
        plugins: The folders of plugins to install whole. Only Claude Code runs more of them than their skills.
        arm: `"skill"` or `"baseline"`. A baseline that is seen to read a hidden skill ends in an error.
        preload: Whether to load the skills for the agent. The trial's `model` then ends in `+preload`.
        judge: Who grades the criteria, as for `grade`.
        sandbox: `True`, `False` for none, or the name of a back end.
        keep_workspace: Whether to leave the folder in place, as `trial.workspace`.
        hide: Further paths that the agent can't read.
        allow: Paths outside the workspace that the agent can read and write.
        cancel: An event that stops the trial once it is set.

    Returns:
        The graded trial. A failure during the run is its `error`, and raises nothing.

    Raises:
        SkillEvalError: Before the agent starts, for a bad argument or a missing program, key or sandbox.
    """
    if not isinstance(case, Case):
        raise ArgumentError(f"run_trial takes one Case, not {type(case).__name__}. For a suite, use run_suite.")
    require_arm(arm)
    require_flag("preload", preload)
    installed = Installation(as_skills(skills), as_skills(neighbours), validators.paths(plugins))
    if preload and arm == "skill" and not installed.skills:
        raise ArgumentError('There is no skill to preload. Pass skills=, or arm="baseline".')
    options = WorkspaceOptions(sandbox=sandbox, keep=keep_workspace, hide=hide, allow=allow)
    task = TrialTask("", case, as_harness(harness), installed, arm, as_judge(judge), options, preload)
    if trial := task.precomputed():
        return trial
    Requirements.of([task]).check()
    if type(task.harness) is FunctionHarness and not options.allow:  # Its replies have its digest already.
        return task.run(cancel)
    digest = HarnessDigest(task.harness, options.allow)
    before, trial = digest(), task.run(cancel)
    return with_agent(trial, UNRELIABLE if digest.has_changed() else before)


@frozen(eq=False)
class TrialTask:
    """The `Task` that runs one trial."""

    suite: str
    case: Case
    harness: Harness
    installation: Installation
    arm: Arm
    judge: Judging | None
    workspace_options: WorkspaceOptions
    preload: bool = False
    retry: bool = False
    needed_judge: Judging | None = field(init=False)

    @needed_judge.default
    def _judge_if_needed(self) -> Judging | None:
        return self.judge if needs_judge(every_assertion(self.case)) else None

    @property
    def model(self) -> str:
        return with_preload_suffix(self.harness.model) if self.preload else self.harness.model

    @property
    def needs_sandbox(self) -> bool:
        return starts_programs(self.harness) or runs_commands(every_assertion(self.case))

    def run(self, cancel: threading.Event | None = None, group: WorkspaceGroup | None = None) -> Trial:
        """Run the trial, and start it again in a fresh workspace after a transient error."""
        attempts: list[_Attempt] = []

        def attempt() -> Trial:
            attempts.append(_Attempt(self))
            return attempts[-1].run(cancel, group)

        try:
            trial = with_retries(attempt, self.harness, cancel)
        except (Exception, SystemExit) as error:
            trial = attempts[-1].failed(error)
        trial = evolve(trial, retry=True) if self.retry else trial
        return _add_earlier_usage(trial, attempts[:-1]) if len(attempts) > 1 else trial

    def error_result(self, error: str) -> Trial:
        return Trial(
            case_id=self.case.id, model=self.model, arm=self.arm, status=Status.ERROR, error=error, retry=self.retry
        )

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        return Event(kind=kind, model=self.model, suite=self.suite, case=self.case.id, arm=self.arm, result=result)

    def precomputed(self) -> Trial | None:
        """The result of a case that can't start or is skipped, which is known without paying for a run."""
        case = self.case
        if case.error:
            return self.error_result(case.error)
        if skip := case.skip or self._lacks_plugin():
            verdicts = (Verdict(Status.SKIP, evidence=skip),)
            return Trial(case_id=case.id, model=self.model, arm=self.arm, status=Status.SKIP, verdicts=verdicts)
        if case.files:
            try:
                self.workspace_options.for_case(case, self.installation).close()
            except Exception as error:
                return self.error_result(describe(error, ErrorKind.WORKSPACE))
        return None

    def _lacks_plugin(self) -> str | None:
        part = needed_plugin_part(self.case)
        if part is None or self.arm == "baseline" or (self.installation.plugins and loads_plugins(self.harness)):
            return None
        return f'it needs {part}, which only Claude Code runs, with install="plugin".'


class _Attempt:
    """One try at a trial, in a fresh workspace. It remembers how far it got, so that a failure loses nothing."""

    def __init__(self, task: TrialTask) -> None:
        self.task = task
        self.workspace: Workspace | None = None
        self.replies: list[Reply] = []
        self.verdicts: list[Verdict] = []
        self.spent: list[Usage] = []

    def run(self, cancel: threading.Event | None, group: WorkspaceGroup | None) -> Trial:
        """Ask the agent each turn, and grade. These are the steps of a trial that a caller wires by hand."""
        task, case = self.task, self.task.case
        with task.workspace_options.for_case(case, task.installation, cancel, group) as workspace:
            self.workspace = workspace
            for _ in case.turns:
                self._ask(workspace)
                self.verdicts += grade_last_turn(case, self.replies, workspace, task.judge)
            outcome = Outcome(case, self.replies, workspace, judge=task.judge)
            self.verdicts += grade(case.assertions, outcome, judge=task.judge)
            trial = Trial.from_outcome(outcome, self.verdicts, model=task.model, arm=task.arm)
        return evolve(trial, workspace=self._kept_folder()) if workspace.keep else trial

    def failed(self, error: BaseException) -> Trial:
        """The trial in error, with all that came before the error."""
        secrets = self.workspace.secrets if self.workspace else set()
        described = redact(describe(error, ErrorKind.HARNESS), secrets)
        log.info('Case "%s" on %s: %s', self.task.case.id, self.task.model, described)
        return evolve(
            self.task.error_result(described),
            verdicts=tuple(redact_verdict(verdict, secrets) for verdict in self.verdicts),
            replies=tuple(redact_reply(reply, secrets) for reply in self.replies),
            skills=tuple(skill.name for skill in self.task.installation.skills),
            log=redact(log_of(error), secrets),
            usage=total(self.spent) if self.spent else None,
            workspace=self._kept_folder(),
        )

    def _ask(self, workspace: Workspace) -> None:
        workspace.raise_if_cancelled()
        request = self.task.case.request(self.replies, stop_when=lambda _: workspace.cancelled)
        ask_agent = ask_preloaded if self.task.preload else ask_as_user if self._is_left_to_user() else ask
        self.replies.append(ask_agent(self.task.harness, request, workspace, self.spent))
        workspace.raise_if_cancelled()  # The agent may have been cut short, and half a run is never graded.

    def _is_left_to_user(self) -> bool:
        skills = self.task.installation.skills
        return bool(skills) and needs_preload(self.task.harness, skills, self.task.case)

    def _kept_folder(self) -> Path | None:
        """The folder that the closed workspace left in place, if any."""
        try:
            return self.workspace.path if self.workspace and self.workspace.keep else None
        except WorkspaceError:  # Nothing used the folder, so it was never made.
            return None


def grade_last_turn(case: Case, replies: Sequence[Reply], workspace: Workspace, judge: Judging | None) -> list[Verdict]:
    """Grade the last of the replies by the assertions of its own turn."""
    number = len(replies)
    if not (assertions := case.turns[number - 1].assertions):
        return []
    outcome = Outcome(case, replies[-1:], workspace, earlier=replies[:-1])
    return [evolve(verdict, turn=number) for verdict in grade(assertions, outcome, judge=judge)]


def _add_earlier_usage(trial: Trial, earlier: list[_Attempt]) -> Trial:
    """Add what the failed tries spent, since they were paid for too."""
    # A try that reports nothing was refused at once, and must not make known figures look partial.
    spent = [usage for attempt in earlier for usage in attempt.spent if usage != Usage()]
    judged = [verdict.usage for attempt in earlier for verdict in attempt.verdicts if verdict.usage]
    verdicts = trial.verdicts
    if judged and verdicts:
        verdicts = (evolve(verdicts[0], usage=total([*judged, verdicts[0].usage])), *verdicts[1:])
    return evolve(trial, usage=total([*spent, trial.usage]), verdicts=verdicts)


class CaseJob:
    """The `Job` that schedules and collects all trials of one case on one harness.

    Attributes:
        tasks: One for each trial, in the order of the results. A case that can't start has only one.
        agent_digest: Returns the harness's digest.
        sandbox_digest: The digest of the sandbox's options, as the caller gave them.
        added: For each arm whose new trials are added to more stored ones, how many were asked for.
        is_precomputed: Whether the result is known without a run.
        current: With a store, today's fingerprints for each arm. Trials that got no answer take them, so that the
            store can tell whether its older results are still fresh.
        not_regraded: For each stored trial that had to run again because it could not be regraded, the reason.
    """

    __slots__ = (
        "_after_probe",
        "_regrades",
        "_setup_probe",
        "_trials",
        "added",
        "agent_digest",
        "current",
        "expected",
        "is_precomputed",
        "not_regraded",
        "sandbox_digest",
        "tasks",
    )

    def __init__(self, tasks: Sequence[TrialTask], agent_digest: HarnessDigest, sandbox_digest: str) -> None:
        trial = tasks[0].precomputed()
        self.tasks = tasks[:1] if trial else tasks
        self.agent_digest, self.is_precomputed = agent_digest, trial is not None
        self.sandbox_digest = sandbox_digest
        self.added: Mapping[Arm, int] = _NONE_ADDED
        self.expected = 0 if trial else len(tasks)
        self.current: Mapping[Arm, Fingerprints] | None = None
        self.not_regraded: tuple[str, ...] = ()
        self._trials: dict[Task, Trial] = {tasks[0]: trial} if trial else {}
        self._regrades: dict[Task, TrialTask] = {}  # Each regrading task, with the task that it replaces.
        self._setup_probe: TrialTask | None = None
        self._after_probe: Sequence[TrialTask] = ()

    def add(self, task: TrialTask) -> TrialTask:
        """Add a task to those that were asked for, and return it."""
        self.expected += 1
        self.tasks = [*self.tasks, task]
        return task

    def reuse(self, task: TrialTask, trial: Trial) -> None:
        """Take a stored trial as the task's result."""
        self.expected -= 1
        self._trials[task] = trial

    def drop(self, tasks: Sequence[TrialTask]) -> None:
        """Do without these tasks and their results."""
        self.expected -= len(tasks)
        self.tasks = [task for task in self.tasks if task not in tasks]

    def regrade(self, task: TrialTask, regrading: Task) -> None:
        """Run `regrading` instead of the task. The task itself runs only if the stored workspace can't be rebuilt."""
        self._regrades[regrading] = task

    def sample(self) -> Task | None:
        return next(iter(self._to_run() or self._regrades), None)

    def start(self) -> Sequence[Task]:
        """Return the first tasks. If the case has a set-up, one trial goes ahead and shows whether that works."""
        if tasks := self._to_run():
            self.agent_digest()  # It is taken before the agent can change what it reads.
        if tasks and tasks[0].case.setup:
            self._setup_probe, self._after_probe, tasks = tasks[0], tasks[1:], tasks[:1]
        return [*self._regrades, *tasks]

    def finish(self, task: Task, result: Trial) -> Sequence[Task]:
        if original := self._regrades.pop(task, None):
            if result.error and kind_of(result.error) is ErrorKind.REBUILD:
                self.not_regraded += (message_of(result.error),)
                self.expected += 1
                return [original]
            task = original
        self._trials[task] = self._with_fingerprints(result)
        if task is not self._setup_probe:
            return ()
        if kind_of(result.error) is ErrorKind.SETUP:
            self.drop(self._after_probe)
            return ()
        return self._after_probe

    def accepted(self, result: Trial) -> Trial | None:
        """The job's own version of a result that it was given, or `None` if it did not take it."""
        return next((trial for trial in reversed(self._trials.values()) if trial.id == result.id), None)

    def trials(self) -> list[Trial]:
        """One trial for each task. A task without a result was interrupted."""
        return [self._trials.get(task) or self._interrupted(task) for task in self.tasks]

    def _with_fingerprints(self, trial: Trial) -> Trial:
        if self.added and not trial.reused:
            trial = evolve(trial, _added=self.added.get(trial.arm, 0))
        if trial.fingerprints:  # One that was only graded again keeps the options that it ran with.
            return with_agent(trial, self.agent_digest(), None if trial.reused else self.sandbox_digest)
        return evolve(trial, fingerprints=self.current[trial.arm]) if self.current else trial

    def _interrupted(self, task: Task) -> Trial:
        running = next((regrading for regrading, original in self._regrades.items() if original is task), task)
        trial = running.error_result(ErrorKind.CANCELLED.with_message("the run was interrupted"))
        return self._with_fingerprints(cast(Trial, trial))

    def _to_run(self) -> Sequence[TrialTask]:
        if not (self._trials or self._regrades):
            return self.tasks
        regraded = set(self._regrades.values())
        return [task for task in self.tasks if task not in self._trials and task not in regraded]
