"""What all of our assertions have in common."""

import abc
from collections.abc import Collection
from typing import ClassVar

from attrs import evolve, field, frozen
from attrs.validators import optional

from skilleval.core import validators
from skilleval.core.case import AssertionLike, Outcome
from skilleval.core.errors import ArgumentError
from skilleval.core.text import suggestion
from skilleval.core.trial import reaches
from skilleval.core.verdict import Status, Verdict


def _require_flag(_: object, __: object, value: object) -> None:
    if not isinstance(value, bool):
        raise ArgumentError(f"required is True or False, not {value!r}. The least score that passes is min_score.")


@frozen
class BaseAssertion(abc.ABC):
    """`weight` is its share of the score, `name` labels its verdict, and `required` outranks a case's threshold.

    `min_score` is the least score that passes, where an assertion gives part marks. `in_lift=False` keeps the verdict
    out of the lift; by default only checks that the skill was opened stay out.

    AgentV's `required: 0.6` is `required=True, min_score=0.6`. A plugin grader's `arm: with-only` is `in_lift=False`,
    and `arm: both` is `in_lift=True`.
    """

    weight: float = field(default=1, validator=validators.not_negative, kw_only=True)
    name: str | None = field(default=None, validator=optional(validators.not_blank), kw_only=True)
    required: bool = field(default=False, validator=_require_flag, kw_only=True)
    min_score: float | None = field(default=None, validator=validators.fraction, kw_only=True, repr=False)
    in_lift: bool | None = field(default=None, kw_only=True, repr=False)

    _changes_workspace: ClassVar[bool] = False
    _needs_judge: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on what the agent did."""

    @abc.abstractmethod
    def _claim(self) -> str:
        """What holds if this passes, in words."""

    def _parts(self) -> tuple[AssertionLike, ...]:
        """The assertions that this one applies."""
        return ()

    def _in_lift(self) -> bool:
        return True

    def _needs_tools(self) -> bool:
        """Whether it looks at files or tool calls, and not at the reply."""
        return bool(getattr(self, "path", None)) or getattr(self, "focus", None) not in (None, "last_message")

    def _verdict(self, status: Status, evidence: str = "", *, reason: str = "") -> Verdict:
        return Verdict(
            status,
            text=self.name or self._claim(),
            evidence=evidence,
            reason=reason,
            weight=self.weight,
            required=self.required,
            in_lift=self._in_lift() if self.in_lift is None else self.in_lift,
        )

    def _decide(self, passed: bool, evidence: str) -> Verdict:
        return self._verdict(Status.PASS if passed else Status.FAIL, evidence)

    def _scored(self, score: float, passed: bool, evidence: str, *, reason: str = "") -> Verdict:
        """`passed` is the assertion's own rule, which a `min_score` replaces."""
        passed = passed if self.min_score is None else reaches(score, self.min_score)
        return evolve(self._verdict(Status.PASS if passed else Status.FAIL, evidence, reason=reason), score=score)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} can't be {value!r}. {suggestion(str(value), choices)}")
