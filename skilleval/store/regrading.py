"""Grading a kept trial again, with no agent run."""

import contextlib
from collections.abc import Callable, Iterator

from attrs import evolve

from skilleval.core.case import Case, Judging, Outcome
from skilleval.core.trial import Changes, Trial
from skilleval.core.verdict import Verdict
from skilleval.judge.grading import grade
from skilleval.workspace.rebuild import RebuildError, rebuild
from skilleval.workspace.workspace import Workspace

Fresh = Callable[[], Workspace]
"""Makes `Workspace.for_case(case, skills=...)` with the skills of the trial's arm."""


def obstacle(trial: Trial, case: Case) -> str | None:
    """Why the trial can't be graded by `case`, as far as that is known without trying."""
    if case.skip or case.error:
        return "the case is not to be graded"
    if trial.changes is None:
        return "its conversation and files are not in this machine's history"
    if len(trial.replies) != len(case.turns):
        return "it did not get through all turns"
    graded = [number for number, turn in enumerate(case.turns, 1) if turn.assertions]
    states = (_after(trial, number) for number in (len(case.turns), *graded))
    return next((state.obstacle for state in states if state.obstacle), None)


def _after(trial: Trial, turn: int) -> Changes:
    changes = trial.changes or Changes(obstacle="its files are not in this machine's history")
    if turn == len(trial.replies) or changes.untouched:
        return changes
    noted = changes.earlier[turn - 1] if turn <= len(changes.earlier) else None
    return noted or Changes(obstacle=f"its workspace was not noted after turn {turn}")


@contextlib.contextmanager
def rebuilt(trial: Trial, case: Case, fresh: Fresh, turn: int | None = None) -> Iterator[Outcome]:
    """The outcome, with all replies, as the agent left it at the end or after `turn`. Raises `RebuildError`."""
    turn = turn or len(trial.replies)
    with fresh() as workspace:
        rebuild(workspace, _after(trial, turn))
        outcome = Outcome(case, trial.replies[:turn], workspace)
        now, then = workspace._witness.fingerprints(workspace, outcome, ()), trial.fingerprints
        if then is None or (now.case, now.skills) != (then.case, then.skills):
            raise RebuildError("the case, its fixtures or the skill changed since it ran")
        yield outcome


def regrade(trial: Trial, case: Case, fresh: Fresh, judge: Judging | None) -> Trial:
    """The same agent run, marked as reused, with the verdicts of the case's present assertions.

    Raises `RebuildError`, which says why the agent has to run again. All arguments can be pickled for a worker.
    """
    if problem := obstacle(trial, case):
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
