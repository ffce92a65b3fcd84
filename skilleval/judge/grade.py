"""`grade`: apply a list of assertions to one outcome."""

import contextlib
import functools
from collections.abc import Iterable
from typing import TypeAlias, cast

from attrs import evolve

from skilleval.assertions.base import run_assertion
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

_DEFAULT_JUDGE = Judge()


def grade(assertions: Iterable[AssertionLike], outcome: Outcome, *, judge: JudgeLike = "auto") -> list[Verdict]:
    """Apply assertions to an outcome. An assertion or a judge that raises gives verdicts in error.

    The other checks run first. Then one conversation with the judge grades all criteria, on the files as the agent left
    them.

    Args:
        assertions: Built-in assertions, objects with a `check` method, or functions of the outcome.
        outcome: What the agent did.
        judge: `"auto"` for the outcome's judge or else the pinned model, `None` to skip the criteria, a
            `"provider/model-id"` string, a harness, or any object with a `grade` method, such as a `Judge`.

    Returns:
        One verdict for each assertion, in the same order.

    Raises:
        SkillEvalError: If `assertions` or `judge` is invalid, or the run is cancelled.
    """
    assertions = as_assertions(assertions)
    chosen = outcome.judge if judge == "auto" and outcome.judge is not None else as_judge(judge)
    if chosen is not outcome.judge:
        outcome = evolve(outcome, judge=chosen)
    if isinstance(workspace := outcome.workspace, Workspace):  # A caller's own workspace class has no tracker.
        workspace.tracker.snapshot(outcome)
        if workspace.skills and may_change_workspace(assertions):
            with workspace.tracker.without_skills():
                return _grade(assertions, outcome)
    return _grade(assertions, outcome)


def _grade(assertions: tuple[AssertionLike, ...], outcome: Outcome) -> list[Verdict]:
    if not any(map(_is_criterion_or_group, map(type, assertions))):
        return [run_assertion(check, outcome) for check in assertions]
    return combine_groups(assertions, iter(_grade_leaves(list(flatten_groups(assertions)), outcome)), outcome)


@functools.lru_cache(256)
def _is_criterion_or_group(kind: type) -> bool:
    """Whether this class needs more than `run_assertion`. Cached: the test takes about as long as a text check."""
    return issubclass(kind, Criterion | Group)


def _grade_leaves(leaves: list[AssertionLike], outcome: Outcome) -> list[Verdict]:
    """Run the checks, then ask the judge. If a check may change files, the judge gets a copy from before it ran."""
    criteria = [assertion for assertion in leaves if isinstance(assertion, Criterion)]
    if not criteria:
        return [run_assertion(check, outcome) for check in leaves]
    checks = [assertion for assertion in leaves if not isinstance(assertion, Criterion)]
    with contextlib.ExitStack() as stack:
        for_judge, snapshot_error = outcome, None
        if outcome.judge is not None and may_change_workspace(checks):
            try:
                snapshot = stack.enter_context(Snapshot(outcome.workspace))
                snapshot.skills = outcome.workspace.skills
                for_judge = evolve(outcome, workspace=snapshot)
            except WorkspaceError as error:
                snapshot_error = describe(error, ErrorKind.WORKSPACE)
        checked = iter([run_assertion(check, outcome) for check in checks])
        graded = iter(
            judge_error_verdicts(criteria, snapshot_error) if snapshot_error else grade_criteria(criteria, for_judge)
        )
    return [next(graded if isinstance(assertion, Criterion) else checked) for assertion in leaves]


def as_judge(judge: JudgeLike) -> Judging | None:
    """Convert a `judge=` argument to a judge, without starting anything."""
    if isinstance(judge, str):
        return _DEFAULT_JUDGE if judge == "auto" else Judge(judge)
    if judge is None or (hasattr(judge, "grade") and not isinstance(judge, type)):
        return cast("Judging | None", judge)
    return Judge(cast("Harness", judge))  # `Judge` rejects anything that is not a harness.
