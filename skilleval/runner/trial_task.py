"""One trial, from an empty workspace to its verdicts."""

import logging
import threading
from pathlib import Path

from attrs import evolve, frozen

from skilleval.core.activation import with_preload_suffix
from skilleval.core.case import Case, Judging, Outcome, every_assertion
from skilleval.core.conversation import Reply, redact_reply
from skilleval.core.errors import describe
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.trial import Arm, Trial, redact_verdict
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status, Verdict
from skilleval.harnesses.protocol import Harness
from skilleval.harnesses.retries import with_retries
from skilleval.judge.grading import grade, needs_judge
from skilleval.runner.asking import ask, log_of, starts_programs
from skilleval.runner.conditions import Conditions
from skilleval.runner.copies import Copies, lent
from skilleval.runner.events import Event, EventKind
from skilleval.runner.preloading import ask_preloaded
from skilleval.runner.work import Result
from skilleval.workspace.workspace import Workspace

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
    conditions: Conditions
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
                return self.unrun(describe(error, "workspace_error"))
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
        described = redact(describe(error, "harness_error"), secrets)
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
