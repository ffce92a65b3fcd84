"""One kept trial, graded again with no agent run."""

import functools
import threading

from attrs import evolve, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.core.case import Case, Judging, every_assertion
from skilleval.core.errors import describe
from skilleval.core.skill import Skill
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status, Verdict
from skilleval.judge.grading import needs_judge
from skilleval.runner.conditions import Conditions
from skilleval.runner.copies import Copies, lent
from skilleval.runner.events import Event, EventKind
from skilleval.runner.work import Result
from skilleval.store.regrading import regrade
from skilleval.workspace.rebuild import RebuildError
from skilleval.workspace.workspace import Workspace


@frozen(eq=False)
class RegradeTask:
    """Where the workspace can't be rebuilt, its result is a `rebuild_error`, and the agent has to run."""

    suite: str
    case: Case
    trial: Trial
    skills: tuple[Skill, ...]
    judge: Judging | None
    conditions: Conditions

    @property
    def harness(self) -> None:
        return None

    @property
    def needed_judge(self) -> Judging | None:
        return self.judge if needs_judge(every_assertion(self.case)) else None

    @property
    def needs_sandbox(self) -> bool:
        return any(isinstance(a, BaseAssertion) and a._changes_workspace for a in every_assertion(self.case))

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> Trial:
        try:
            return regrade(self.trial, self.case, functools.partial(self._workspace, cancel, copies), self.judge)
        except RebuildError as error:
            old, why = self.trial, describe(error, RebuildError.kind)
            return Trial(case_id=old.case_id, model=old.model, arm=old.arm, status=Status.ERROR, error=why)
        except (Exception, SystemExit) as error:
            return self.unrun(describe(error, "workspace_error"))

    def unrun(self, error: str) -> Trial:
        """It keeps the agent's run, so that the next sweep can still grade it."""
        verdicts = (Verdict(Status.ERROR, text="it is graded again", reason=error),)
        return evolve(self.trial, status=Status.ERROR, score=None, verdicts=verdicts, error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        trial = self.trial
        return Event(kind=kind, model=trial.model, suite=self.suite, case=trial.case_id, arm=trial.arm, result=result)

    def _workspace(self, cancel: threading.Event | None, copies: Copies | None) -> Workspace:
        given = self.conditions
        workspace = Workspace.for_case(
            self.case, skills=self.skills, sandbox=given.sandbox, hide=given.hide, allow=given.allow, cancel=cancel
        )
        return lent(workspace, copies)
