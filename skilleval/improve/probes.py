"""Useless answers, graded as a real agent's would be. No agent runs, and programs run only in the sandbox."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence

from attrs import evolve, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.composite import Not
from skilleval.assertions.criterion import Criterion, judge_error_verdicts
from skilleval.core.case import AssertionLike, Case, Judging, Outcome, every_assertion
from skilleval.core.conversation import Reply, Request
from skilleval.core.errors import SandboxError, describe
from skilleval.core.suite import Suite
from skilleval.core.trial import trial_status
from skilleval.core.verdict import Status, Verdict
from skilleval.harnesses.function import FunctionHarness
from skilleval.improve.budget import Budget, Stopped
from skilleval.judge.grade import needs_judge
from skilleval.runner.refusals import Refusals, Subject
from skilleval.runner.trial import run_trial
from skilleval.workspace.workspace import Workspace

OFF_TOPIC = "Herons stand quite still beside shallow water, and wait."
_FORBIDS = re.compile(r"\b(?:not|no|never|nothing|none|neither|avoids?|refrains?|omits?|free of)\b|n['\u2019]t\b", re.I)


@frozen
class Probe:
    """How one useless answer fared. `accepted` are the criteria that a real judge passed."""

    passed: bool
    verdicts: tuple[Verdict, ...]
    accepted: tuple[str, ...] = ()
    error: str | None = None


def probe(
    suite: Suite,
    case: Case,
    answer: Callable[[Request, Workspace], str],
    judge: Judging | None,
    budget: Budget,
    refusals: Refusals,
) -> Probe:
    """Without a judge the criteria count as failed, so that no case is blamed for a check that was left out."""
    subject = Subject((suite.name, case.id))
    if needs_judge(every_assertion(case)) and (refusal := refusals.obstacle("judge", judge, subject)):
        return Probe(False, (), error=refusal)
    listener = _Listener(judge, budget)
    harness = FunctionHarness(lambda request, workspace: Reply(answer(request, workspace), tool_calls=()))
    try:
        trial = run_trial(case, harness, skills=suite.skills, judge=listener, sandbox=True)
    except SandboxError as error:
        return Probe(False, (), error=describe(error, "sandbox_error"))
    if judge is not None and not listener.stopped:
        refusals.note_judge(judge, subject, trial.verdicts)
    strict = [evolve(v, status=Status.FAIL, score=0) if v.status is Status.SKIP else v for v in trial.verdicts]
    passed = trial.status is Status.PASS and trial_status(strict, case.threshold) is Status.PASS
    negated = _negated(case)
    accepted = tuple(criterion.name or criterion.text for criterion in listener.passed if criterion.text not in negated)
    return Probe(passed, trial.verdicts, accepted, listener.stopped or trial.error)


def forbids(criterion: str) -> bool:
    """Whether, by its English wording, a criterion rules something out, which an empty answer rightly meets."""
    return bool(_FORBIDS.search(criterion.partition("\n")[0]))


def flattened(assertions: Iterable[AssertionLike], *, into_not: bool = True) -> Iterator[AssertionLike]:
    """The assertions and all of their members."""
    for assertion in assertions:
        yield assertion
        if isinstance(assertion, BaseAssertion) and (into_not or not isinstance(assertion, Not)):
            yield from flattened(assertion._parts(), into_not=into_not)


def _negated(case: Case) -> set[str]:
    """The criteria that are meant to fail, as the judge gets them."""
    inside = flattened(assertion for assertion in flattened(every_assertion(case)) if isinstance(assertion, Not))
    return {criterion._spelled_out().text for criterion in inside if isinstance(criterion, Criterion)}


class _Listener:
    """Stands before the judge: it keeps to the budget, and hears the verdicts that a `Composite` would merge."""

    def __init__(self, judge: Judging | None, budget: Budget) -> None:
        self._judge, self._budget = judge, budget
        self.passed: list[Criterion] = []
        self.stopped: str | None = None

    def grade(self, criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
        if self._judge is None:
            negated = _negated(outcome.case)
            return [Verdict(Status.PASS if criterion.text in negated else Status.FAIL) for criterion in criteria]
        try:
            self._budget.left()
        except Stopped as stop:
            self.stopped = str(stop)
            return judge_error_verdicts(criteria, self.stopped)
        verdicts = list(self._judge.grade(criteria, outcome))
        answered = "the judge" if any(verdict.status.graded for verdict in verdicts) else None
        self._budget.add((verdict.usage for verdict in verdicts), answered=answered)
        self.passed += (
            c for c, verdict in zip(criteria, verdicts, strict=True) if c._own(verdict).status is Status.PASS
        )
        return verdicts
