"""Assertions that are made of others."""

import abc
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, TypeGuard

from attrs import evolve, field, frozen

from skilleval.assertions.base import BaseAssertion, assertion_label, require_choice, verdict_of
from skilleval.assertions.command import CodeJudge
from skilleval.assertions.content import ContentAssertion
from skilleval.assertions.criterion import Criterion, grade_criteria
from skilleval.core.case import AssertionLike, Outcome, as_assertions
from skilleval.core.errors import ArgumentError, ErrorKind, kind_of
from skilleval.core.text import listing, shorten
from skilleval.core.trial import weighted_score
from skilleval.core.usage import total
from skilleval.core.verdict import Status, Verdict


@frozen
class Group(BaseAssertion):
    """Makes one verdict of its members'."""

    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on all members. The criteria go to the judge together, before a check can change the files."""
        leaves = list(flatten_groups(self._members()))
        criteria = iter(grade_criteria([leaf for leaf in leaves if isinstance(leaf, Criterion)], outcome))
        verdicts = [next(criteria) if isinstance(leaf, Criterion) else verdict_of(leaf, outcome) for leaf in leaves]
        return self._joined(iter(verdicts), outcome)

    @abc.abstractmethod
    def _members(self) -> tuple[AssertionLike, ...]: ...

    @abc.abstractmethod
    def _combine(self, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
        """Called where none is in error, and some are graded."""

    def _parts(self) -> tuple[AssertionLike, ...]:
        return self._members()

    def _joined(self, of_leaves: Iterator[Verdict], outcome: Outcome) -> Verdict:
        verdicts = combine_groups(self._members(), of_leaves, outcome)
        if errors := [verdict for verdict in verdicts if verdict.status is Status.ERROR]:
            # A run tells by the kind of the error that the judge must be asked again.
            first = min(errors, key=lambda error: kind_of(error.reason) is not ErrorKind.JUDGE)
            joined = self._verdict(Status.ERROR, _account(errors), reason=first.reason)
        elif any(verdict.status.graded for verdict in verdicts):
            joined = self._combine(verdicts, outcome)
        else:
            joined = self._verdict(Status.SKIP, reason=listing(dict.fromkeys(verdict.reason for verdict in verdicts)))
        spent = [verdict.usage for verdict in (*verdicts, joined) if verdict.usage is not None]
        quotes = [verdict.verified for verdict in verdicts if verdict.verified is not None]
        return evolve(
            joined,
            usage=total(spent) if spent else None,
            verified=all(quotes) if quotes else None,
            in_lift=all(verdict.in_lift for verdict in verdicts) if self.in_lift is None else self.in_lift,
        )


def flatten_groups(assertions: Iterable[AssertionLike]) -> Iterator[AssertionLike]:
    """The assertions with each group replaced by its members, so that one conversation can grade all criteria."""
    for assertion in assertions:
        yield from flatten_groups(assertion._members()) if _is_plain_group(assertion) else (assertion,)


def combine_groups(
    assertions: Iterable[AssertionLike], of_leaves: Iterator[Verdict], outcome: Outcome
) -> list[Verdict]:
    """One verdict for each assertion, given those of `leaves_of(assertions)`."""
    return [each._joined(of_leaves, outcome) if _is_plain_group(each) else next(of_leaves) for each in assertions]


def _is_plain_group(assertion: object) -> TypeGuard[Group]:
    """A subclass with a `check` of its own must have it called."""
    return isinstance(assertion, Group) and type(assertion).check is Group.check


def _account(verdicts: Sequence[Verdict]) -> str:
    """What went wrong first."""
    lines = []
    for verdict in sorted(verdicts, key=lambda verdict: verdict.status is Status.PASS):
        marks = f" {verdict.score:.2f}" if verdict.score not in (None, 0, 1) else ""
        detail = "; ".join(filter(None, (verdict.reason, verdict.evidence)))
        lines.append(f"{verdict.status}{marks}: {verdict.text}{f' ({detail})' if detail else ''}")
    return "\n".join(lines)


@frozen
class Composite(Group):
    """One verdict from several `assertions`. By default all must pass, and the score is their weighted mean.

    With `min_score`, it passes on its score. A `required` member that fails makes it fail, and fails the trial.
    `aggregate` is `"mean"`, `"all"` (1 if all pass, else 0), `"any"` (the best member counts), `"share"` (of those
    that pass), or a `CodeJudge` or `Criterion` that is given the members' results. It stays out of the lift if a
    member does.

    AgentV's `weighted_average` and its rubrics are `min_score=0.8` with the weights on the members. Its `threshold`
    aggregator is `aggregate="share", min_score=threshold`. An `assert-set` has its `threshold` as `min_score`.
    """

    assertions: tuple[AssertionLike, ...] = field(converter=as_assertions)
    aggregate: Literal["mean", "all", "any", "share"] | CodeJudge | Criterion = field(default="mean", kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.assertions:
            raise ArgumentError("A Composite needs at least one assertion.")
        if not isinstance(self.aggregate, CodeJudge | Criterion):
            require_choice("aggregate", self.aggregate, ("mean", "all", "any", "share"))

    def _members(self) -> tuple[AssertionLike, ...]:
        return self.assertions

    def _parts(self) -> tuple[AssertionLike, ...]:
        return self.assertions if isinstance(self.aggregate, str) else (*self.assertions, self.aggregate)

    def _claim(self) -> str:
        return shorten((" or " if self.aggregate == "any" else "; ").join(map(assertion_label, self.assertions)), 300)

    def _combine(self, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
        if isinstance(self.aggregate, str):
            verdict = self._by_rule(verdicts)
        else:
            ruling = _ruling(self.aggregate, verdicts, outcome)
            evidence = _account([ruling, *verdicts])
            if ruling.score is None:
                return evolve(self._verdict(ruling.status, evidence, reason=ruling.reason), usage=ruling.usage)
            verdict = evolve(self._scored(ruling.score, ruling.status is Status.PASS, evidence), usage=ruling.usage)
        if any(member.required and member.status is Status.FAIL for member in verdicts):
            return evolve(verdict, status=Status.FAIL, required=True)
        return verdict

    def _by_rule(self, verdicts: Sequence[Verdict]) -> Verdict:
        graded = [verdict for verdict in verdicts if verdict.status.graded]
        counting = [verdict for verdict in graded if verdict.weight] or graded
        passes = [verdict.status is Status.PASS for verdict in counting]
        if self.aggregate == "any" and not any(passes) and len(graded) < len(verdicts):
            return self._verdict(Status.SKIP, _account(verdicts), reason="a member that was skipped may have passed")
        scores = {
            "mean": weighted_score(graded) or 0.0,
            "all": float(all(passes)),
            "any": max(verdict.score or 0.0 for verdict in counting),
            "share": sum(passes) / len(passes),
        }
        passed = any(passes) if self.aggregate == "any" else all(passes)
        return self._scored(min(1.0, scores[str(self.aggregate)]), passed, _account(verdicts))


def _ruling(aggregate: CodeJudge | Criterion, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
    results: dict[str, object] = {}
    for number, verdict in enumerate(verdicts, 1):
        passed = verdict.status is Status.PASS
        result: dict[str, object] = {"score": verdict.score, "verdict": verdict.status.value, "weight": verdict.weight}
        if isinstance(aggregate, CodeJudge):  # Evidence quotes the agent, whose words must not enter a criterion.
            found = [verdict.evidence]
            result |= {"hits": found if passed else [], "misses": [] if passed else found, "reasoning": verdict.reason}
        results[f"{verdict.text} ({number})" if verdict.text in results else verdict.text] = result
    if isinstance(aggregate, CodeJudge):
        return verdict_of(lambda _: aggregate._ask({"results": results, **aggregate.extra}, outcome), outcome)
    shown, slot = json.dumps(results, ensure_ascii=False), "{{EVALUATOR_RESULTS_JSON}}"
    text = aggregate.text if slot in aggregate.text else f"{aggregate.text}\nThe results of the checks: {slot}"
    return grade_criteria(
        [evolve(aggregate, text=text.replace(slot, shown), name=assertion_label(aggregate))], outcome
    )[0]


def _one(value: AssertionLike) -> AssertionLike:
    return as_assertions([value])[0]


@frozen
class Not(Group):
    """Passes when `assertion` fails, with 1 less its score. A skip or an error stays one.

    Give `weight`, `name` and `required` to this, not to what it wraps. It is AgentV's `negate: true` and `not-` types.
    """

    assertion: AssertionLike = field(converter=_one)

    def _members(self) -> tuple[AssertionLike, ...]:
        return (self.assertion,)

    def _claim(self) -> str:
        return f"not: {assertion_label(self.assertion)}"

    def _combine(self, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
        (inner,) = verdicts
        path = self.assertion.path if isinstance(self.assertion, ContentAssertion | Criterion) else None
        if path and outcome.workspace.describe(path) != "a file":
            return self._decide(False, inner.evidence)  # What is missing has no content to approve of.
        return self._scored(1 - (inner.score or 0), inner.status is Status.FAIL, inner.evidence, reason=inner.reason)
