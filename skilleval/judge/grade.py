"""All of a case's assertions, applied to one outcome."""

import contextlib
import functools
from collections.abc import Iterable
from typing import TypeAlias, cast

from attrs import evolve

from skilleval.assertions.base import verdict_of
from skilleval.assertions.composite import Group, combine_groups, flatten_groups
from skilleval.assertions.criterion import Criterion, grade_criteria, judge_error_verdicts
from skilleval.core.case import AssertionLike, Judging, Outcome, as_assertions, may_change_workspace
from skilleval.core.errors import ErrorKind, WorkspaceError, describe
from skilleval.core.verdict import Verdict
from skilleval.harnesses.base import Harness
from skilleval.judge.judge import Judge
from skilleval.judge.snapshot import Snapshot
from skilleval.workspace.workspace import Workspace

JudgeLike: TypeAlias = Judging | Harness | str | None

_PINNED = Judge()


def grade(assertions: Iterable[AssertionLike], outcome: Outcome, *, judge: JudgeLike = "auto") -> list[Verdict]:
    """One verdict for each assertion, in their order. A check or judge that breaks gives verdicts in error.

    The checks run first, then one conversation with the judge grades all criteria, on the files as the agent left
    them. `judge` is `"auto"` for the pinned model, `None` to skip the criteria, a `"provider/model-id"` string, a
    harness, or any object with a `grade` method, such as a `Judge`.
    """
    wanted = as_assertions(assertions)
    chosen = outcome.judge if judge == "auto" and outcome.judge is not None else as_judge(judge)
    if chosen is not outcome.judge:
        outcome = evolve(outcome, judge=chosen)
    if isinstance(outcome.workspace, Workspace):  # A caller's stand-in takes no notes.
        outcome.workspace.tracker.snapshot(outcome)
    if not any(map(_has_criteria_or_members, map(type, wanted))):
        return [verdict_of(check, outcome) for check in wanted]
    return combine_groups(wanted, iter(_graded(list(flatten_groups(wanted)), outcome)), outcome)


@functools.lru_cache(256)
def _has_criteria_or_members(kind: type) -> bool:
    """Asked once for each class, as the test for an abstract base takes about as long as a text check."""
    return issubclass(kind, Criterion | Group)


def _graded(wanted: list[AssertionLike], outcome: Outcome) -> list[Verdict]:
    criteria = [assertion for assertion in wanted if isinstance(assertion, Criterion)]
    if not criteria:
        return [verdict_of(check, outcome) for check in wanted]
    checks = [assertion for assertion in wanted if not isinstance(assertion, Criterion)]
    with contextlib.ExitStack() as stack:
        as_left, obstacle = outcome, None
        if outcome.judge is not None and may_change_workspace(checks):
            try:
                snapshot = stack.enter_context(Snapshot(outcome.workspace))
                snapshot.skills = outcome.workspace.skills
                as_left = evolve(outcome, workspace=snapshot)
            except WorkspaceError as error:
                obstacle = describe(error, ErrorKind.WORKSPACE)
        checked = iter([verdict_of(check, outcome) for check in checks])
        graded = iter(judge_error_verdicts(criteria, obstacle) if obstacle else grade_criteria(criteria, as_left))
    return [next(graded if isinstance(assertion, Criterion) else checked) for assertion in wanted]


def as_judge(judge: JudgeLike) -> Judging | None:
    """The judge that a `judge=` argument stands for. Nothing is started."""
    if isinstance(judge, str):
        return _PINNED if judge == "auto" else Judge(judge)
    if judge is None or (hasattr(judge, "grade") and not isinstance(judge, type)):
        return cast("Judging | None", judge)
    return Judge(cast("Harness", judge))  # It refuses anything else, and names the cure.
