"""Grading a kept trial again, with no agent run."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator

from attrs import evolve, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.core.case import Case, Judging, Outcome, every_assertion
from skilleval.core.errors import ErrorKind, RebuildError, describe
from skilleval.core.skill import Skill
from skilleval.core.trial import Trial, changes_after, why_not_regradable
from skilleval.core.verdict import Status, Verdict
from skilleval.judge.grade import grade, needs_judge
from skilleval.runner.copies import Copies, lent
from skilleval.runner.task import Event, EventKind, Result, WorkspaceOptions
from skilleval.workspace.rebuild import rebuild
from skilleval.workspace.workspace import Workspace

# MERGED FROM runner.regrade_task: One kept trial, graded again with no agent run.


@frozen(eq=False)
class RegradeTask:
    """Where the workspace can't be rebuilt, its result is a `rebuild_error`, and the agent has to run."""

    suite: str
    case: Case
    trial: Trial
    skills: tuple[Skill, ...]
    judge: Judging | None
    conditions: WorkspaceOptions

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
            return self.unrun(describe(error, ErrorKind.WORKSPACE))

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


Fresh = Callable[[], Workspace]
"""Makes `Workspace.for_case(case, skills=...)` with the skills of the trial's arm."""


@contextlib.contextmanager
def rebuilt(trial: Trial, case: Case, fresh: Fresh, turn: int | None = None) -> Iterator[Outcome]:
    """The outcome, with all replies, as the agent left it at the end or after `turn`. Raises `RebuildError`."""
    turn = turn or len(trial.replies)
    with fresh() as workspace:
        rebuild(workspace, changes_after(trial, turn))
        outcome = Outcome(case, trial.replies[:turn], workspace)
        now, then = workspace._witness.fingerprints(workspace, outcome, ()), trial.fingerprints
        if then is None or (now.case, now.skills) != (then.case, then.skills):
            raise RebuildError("the case, its fixtures or the skill changed since it ran")
        yield outcome


def regrade(trial: Trial, case: Case, fresh: Fresh, judge: Judging | None) -> Trial:
    """The same agent run, marked as reused, with the verdicts of the case's present assertions.

    Raises `RebuildError`, which says why the agent has to run again. All arguments can be pickled for a worker.
    """
    if problem := why_not_regradable(trial, case):
        raise RebuildError(problem)
    verdicts: list[Verdict] = []
    for number, turn in enumerate(case.turns[:-1], 1):
        if turn.assertions:
            with rebuilt(trial, case, fresh, number) as outcome:
                verdicts += _of_last_turn(outcome, judge)
    with rebuilt(trial, case, fresh) as outcome:
        verdicts += (*_of_last_turn(outcome, judge), *grade(case.assertions, outcome, judge=judge))
        graded = Trial.from_outcome(outcome, verdicts, model=trial.model, arm=trial.arm)
    agent = trial.fingerprints.agent if trial.fingerprints else ""
    return evolve(
        trial,
        status=graded.status,
        score=graded.score,
        verdicts=graded.verdicts,
        error=graded.error,
        fingerprints=graded.fingerprints and evolve(graded.fingerprints, agent=agent),
        workspace=None,
        reused=True,
    )


def _of_last_turn(outcome: Outcome, judge: Judging | None) -> list[Verdict]:
    number, own = len(outcome.replies), evolve(outcome, replies=outcome.replies[-1:], earlier=outcome.replies[:-1])
    return [evolve(v, turn=number) for v in grade(outcome.case.turns[number - 1].assertions, own, judge=judge)]
