"""Assertions that combine others: `Composite` and `Not`."""

import abc
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import Literal, TypeGuard

from attrs import evolve, field, frozen

from skilleval.assertions.base import BaseAssertion, assertion_label, require_choice, run_assertion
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
    """The base class of assertions that combine the verdicts of their members into one."""

    def check(self, outcome: Outcome) -> Verdict:
        """Grade all members. The criteria go to the judge together, before a check can change the files.

        Args:
            outcome: What the agent did.

        Returns:
            One verdict. It is an error if a member's is, and a skip if all members are skipped.
        """
        leaves = list(flatten_groups(self._members()))
        criteria = iter(grade_criteria([leaf for leaf in leaves if isinstance(leaf, Criterion)], outcome))
        verdicts = [next(criteria) if isinstance(leaf, Criterion) else run_assertion(leaf, outcome) for leaf in leaves]
        return self._group_verdict(iter(verdicts), outcome)

    @abc.abstractmethod
    def _members(self) -> tuple[AssertionLike, ...]: ...

    @abc.abstractmethod
    def _combine(self, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
        """Combine the members' verdicts. This is called only if none is an error and at least one is graded."""

    def _parts(self) -> tuple[AssertionLike, ...]:
        return self._members()

    def _group_verdict(self, leaf_verdicts: Iterator[Verdict], outcome: Outcome) -> Verdict:
        verdicts = combine_groups(self._members(), leaf_verdicts, outcome)
        if errors := [verdict for verdict in verdicts if verdict.status is Status.ERROR]:
            # The judge's error comes first, so that a later run knows to ask the judge again.
            first = min(errors, key=lambda error: kind_of(error.reason) is not ErrorKind.JUDGE)
            combined = self._verdict(Status.ERROR, _describe_members(errors), reason=first.reason)
        elif any(verdict.status.graded for verdict in verdicts):
            combined = self._combine(verdicts, outcome)
        else:
            combined = self._verdict(Status.SKIP, reason=listing(dict.fromkeys(verdict.reason for verdict in verdicts)))
        usages = [verdict.usage for verdict in (*verdicts, combined) if verdict.usage is not None]
        verified = [verdict.verified for verdict in verdicts if verdict.verified is not None]
        return evolve(
            combined,
            usage=total(usages) if usages else None,
            verified=all(verified) if verified else None,
            in_lift=all(verdict.in_lift for verdict in verdicts) if self.in_lift is None else self.in_lift,
        )


def flatten_groups(assertions: Iterable[AssertionLike]) -> Iterator[AssertionLike]:
    """Yield the assertions with each group replaced by its members, so that one conversation can grade all criteria."""
    for assertion in assertions:
        yield from flatten_groups(assertion._members()) if _is_plain_group(assertion) else (assertion,)


def combine_groups(
    assertions: Iterable[AssertionLike], leaf_verdicts: Iterator[Verdict], outcome: Outcome
) -> list[Verdict]:
    """Return one verdict for each assertion, from the verdicts of `flatten_groups(assertions)`."""
    return [
        each._group_verdict(leaf_verdicts, outcome) if _is_plain_group(each) else next(leaf_verdicts)
        for each in assertions
    ]


def _is_plain_group(assertion: object) -> TypeGuard[Group]:
    """Whether this group can be flattened. A subclass that overrides `check` can't, since that must be called."""
    return isinstance(assertion, Group) and type(assertion).check is Group.check


def _describe_members(verdicts: Sequence[Verdict]) -> str:
    """Describe each verdict on one line, with the passes last."""
    lines = []
    for verdict in sorted(verdicts, key=lambda verdict: verdict.status is Status.PASS):
        score = f" {verdict.score:.2f}" if verdict.score not in (None, 0, 1) else ""
        detail = "; ".join(filter(None, (verdict.reason, verdict.evidence)))
        lines.append(f"{verdict.status}{score}: {verdict.text}{f' ({detail})' if detail else ''}")
    return "\n".join(lines)


@frozen
class Composite(Group):
    """Combines several `assertions` into one verdict. By default all must pass, and the score is their weighted mean.

    With `min_score`, its score decides whether it passes. A `required` member that fails makes it fail, and fails the
    trial. It stays out of the lift if a member does.

    AgentV's `weighted_average` and its rubrics are `min_score=0.8` with the weights on the members. Its `threshold`
    aggregator is `aggregate="share", min_score=threshold`. An `assert-set` has its `threshold` as `min_score`.

    Args:
        assertions: The members.
        aggregate: How to score: `"mean"`, `"all"` (1 if all pass, else 0), `"any"` (the best member counts), `"share"`
            (of members that pass), or a `CodeJudge` or `Criterion` that is given the members' results.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If there is no member, or an argument is invalid.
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
            verdict = self._combine_by_rule(verdicts)
        else:
            aggregated = _run_aggregator(self.aggregate, verdicts, outcome)
            evidence = _describe_members([aggregated, *verdicts])
            if aggregated.score is None:
                return evolve(
                    self._verdict(aggregated.status, evidence, reason=aggregated.reason), usage=aggregated.usage
                )
            verdict = evolve(
                self._scored(aggregated.score, aggregated.status is Status.PASS, evidence), usage=aggregated.usage
            )
        if any(member.required and member.status is Status.FAIL for member in verdicts):
            return evolve(verdict, status=Status.FAIL, required=True)
        return verdict

    def _combine_by_rule(self, verdicts: Sequence[Verdict]) -> Verdict:
        graded = [verdict for verdict in verdicts if verdict.status.graded]
        weighted = [verdict for verdict in graded if verdict.weight] or graded
        passes = [verdict.status is Status.PASS for verdict in weighted]
        if self.aggregate == "any" and not any(passes) and len(graded) < len(verdicts):
            return self._verdict(
                Status.SKIP, _describe_members(verdicts), reason="a member that was skipped may have passed"
            )
        scores = {
            "mean": weighted_score(graded) or 0.0,
            "all": float(all(passes)),
            "any": max(verdict.score or 0.0 for verdict in weighted),
            "share": sum(passes) / len(passes),
        }
        passed = any(passes) if self.aggregate == "any" else all(passes)
        return self._scored(min(1.0, scores[str(self.aggregate)]), passed, _describe_members(verdicts))


def _run_aggregator(aggregate: CodeJudge | Criterion, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
    """Have a program or the judge score the members' results."""
    results: dict[str, object] = {}
    for number, verdict in enumerate(verdicts, 1):
        passed = verdict.status is Status.PASS
        result: dict[str, object] = {"score": verdict.score, "verdict": verdict.status.value, "weight": verdict.weight}
        if isinstance(aggregate, CodeJudge):  # Evidence quotes the agent, whose words must not enter a criterion.
            evidence = [verdict.evidence]
            result |= {
                "hits": evidence if passed else [],
                "misses": [] if passed else evidence,
                "reasoning": verdict.reason,
            }
        results[f"{verdict.text} ({number})" if verdict.text in results else verdict.text] = result
    if isinstance(aggregate, CodeJudge):
        return run_assertion(lambda _: aggregate._run({"results": results, **aggregate.extra}, outcome), outcome)
    results_json, placeholder = json.dumps(results, ensure_ascii=False), "{{EVALUATOR_RESULTS_JSON}}"
    text = (
        aggregate.text
        if placeholder in aggregate.text
        else f"{aggregate.text}\nThe results of the checks: {placeholder}"
    )
    return grade_criteria(
        [evolve(aggregate, text=text.replace(placeholder, results_json), name=assertion_label(aggregate))], outcome
    )[0]


def _as_assertion(value: AssertionLike) -> AssertionLike:
    return as_assertions([value])[0]


@frozen
class Not(Group):
    """Passes when `assertion` fails, and scores 1 minus its score. A skip or an error is left as it is.

    Set `weight`, `name` and `required` here, not on the inner assertion. This is AgentV's `negate: true` and `not-`
    types.

    Args:
        assertion: The assertion to negate. If it reads a file that is missing, `Not` fails too.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    assertion: AssertionLike = field(converter=_as_assertion)

    def _members(self) -> tuple[AssertionLike, ...]:
        return (self.assertion,)

    def _claim(self) -> str:
        return f"not: {assertion_label(self.assertion)}"

    def _combine(self, verdicts: Sequence[Verdict], outcome: Outcome) -> Verdict:
        (inner,) = verdicts
        path = self.assertion.path if isinstance(self.assertion, ContentAssertion | Criterion) else None
        if path and outcome.workspace.describe(path) != "a file":
            return self._decide(False, inner.evidence)  # A missing file fails, even under `Not`.
        return self._scored(1 - (inner.score or 0), inner.status is Status.FAIL, inner.evidence, reason=inner.reason)
