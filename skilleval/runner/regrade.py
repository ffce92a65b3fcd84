"""Grading a stored trial again, with no agent run."""

import contextlib
import threading
from collections.abc import Iterator

from attrs import evolve, frozen

from skilleval.core.case import Case, Judging, Outcome, every_assertion, needs_judge, runs_commands
from skilleval.core.errors import ErrorKind, RebuildError, describe
from skilleval.core.skill import Installation
from skilleval.core.trial import Changes, Trial
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.freshness import trial_freshness
from skilleval.judge.grade import grade
from skilleval.runner.task import Event, EventKind, Result, WorkspaceOptions
from skilleval.runner.trial import grade_last_turn
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.workspace import Workspace


@frozen(eq=False)
class RegradeTask:
    """The `Task` that rebuilds a stored trial's workspace and grades it by the case's present assertions.

    If the workspace can't be rebuilt, its result is a `rebuild_error`, and the agent has to run again.
    """

    suite: str
    case: Case
    trial: Trial
    installation: Installation
    judge: Judging | None
    workspace_options: WorkspaceOptions

    @property
    def harness(self) -> None:
        return None

    @property
    def needed_judge(self) -> Judging | None:
        return self.judge if needs_judge(every_assertion(self.case)) else None

    @property
    def needs_sandbox(self) -> bool:
        return runs_commands(every_assertion(self.case))

    def run(self, cancel: threading.Event | None = None, group: WorkspaceGroup | None = None) -> Trial:
        try:
            return self._regrade(cancel, group)
        except RebuildError as error:
            old, described = self.trial, describe(error, ErrorKind.REBUILD)
            return Trial(case_id=old.case_id, model=old.model, arm=old.arm, status=Status.ERROR, error=described)
        except (Exception, SystemExit) as error:
            return self.error_result(describe(error, ErrorKind.WORKSPACE))

    def error_result(self, error: str) -> Trial:
        """The stored trial in error. It still has the agent's run, so the next sweep can grade it."""
        verdicts = (Verdict(Status.ERROR, text="it is graded again", reason=error),)
        return evolve(self.trial, status=Status.ERROR, score=None, verdicts=verdicts, error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        trial = self.trial
        return Event(kind=kind, model=trial.model, suite=self.suite, case=trial.case_id, arm=trial.arm, result=result)

    def _regrade(self, cancel: threading.Event | None, group: WorkspaceGroup | None) -> Trial:
        trial, case, judge = self.trial, self.case, self.judge
        verdicts: list[Verdict] = []
        for number, turn in enumerate(case.turns[:-1], 1):
            if turn.assertions:
                with self._workspace_after(number, cancel, group) as workspace:
                    verdicts += grade_last_turn(case, trial.replies[:number], workspace, judge)
        with self._workspace_after(len(case.turns), cancel, group) as workspace:
            outcome = Outcome(case, trial.replies, workspace)
            verdicts += grade_last_turn(case, trial.replies, workspace, judge)
            verdicts += grade(case.assertions, outcome, judge=judge)
            graded = Trial.from_outcome(outcome, verdicts, model=trial.model, arm=trial.arm)
        stored, now = trial.fingerprints, graded.fingerprints
        return evolve(
            trial,
            status=graded.status,
            score=graded.score,
            verdicts=graded.verdicts,
            error=graded.error,
            fingerprints=stored
            and now
            and evolve(stored, checks=now.checks, judge=now.judge, incomplete=now.incomplete),
            workspace=None,
            reused=True,
        )

    @contextlib.contextmanager
    def _workspace_after(
        self, turn: int, cancel: threading.Event | None, group: WorkspaceGroup | None
    ) -> Iterator[Workspace]:
        """A new workspace, as the agent left its own after that turn. Raises `RebuildError`."""
        trial, options = self.trial, evolve(self.workspace_options, keep=False)
        with options.for_case(self.case, self.installation, cancel, group) as workspace:
            workspace.restore(_changes_after(trial, turn))
            # A file may have been edited since the sweep was planned. An ungraded trial shows what is there now.
            outcome = Outcome(self.case, trial.replies[:turn], workspace)
            now = Trial.from_outcome(outcome, (), model=trial.model).fingerprints
            if now is None or trial_freshness(trial, now, unknown=["agent", "sandbox"]).needs_run:
                raise RebuildError("the case, its fixtures or the skill changed since it ran")
            yield workspace


def why_not_regradable(trial: Trial, case: Case) -> str | None:
    """Why the trial can't be graded by `case`, as far as that is known without trying."""
    if case.skip or case.error:
        return "the case is not to be graded"
    if trial.changes is None:
        return "its conversation and files are not in this machine's history"
    if len(trial.replies) != len(case.turns):
        return "it did not get through all turns"
    graded = [number for number, turn in enumerate(case.turns, 1) if turn.assertions]
    states = (_changes_after(trial, number) for number in (len(case.turns), *graded))
    return next((state.obstacle for state in states if state.obstacle), None)


def _changes_after(trial: Trial, turn: int) -> Changes:
    changes = trial.changes or Changes(obstacle="its files are not in this machine's history")
    if turn == len(trial.replies) or changes.untouched:
        return changes
    earlier = changes.earlier[turn - 1] if turn <= len(changes.earlier) else None
    return earlier or Changes(obstacle=f"its workspace was not noted after turn {turn}")
