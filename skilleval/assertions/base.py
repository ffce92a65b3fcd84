"""What all of our assertions have in common."""

import abc
from typing import ClassVar

from attrs import field, frozen
from attrs.validators import optional

from skilleval.core import fields
from skilleval.core.outcome import Outcome
from skilleval.core.verdict import Status, Verdict


@frozen
class BaseAssertion(abc.ABC):
    """`weight` is its share of the score, `name` labels its verdict, and `required` outranks a case's threshold."""

    weight: float = field(default=1, validator=fields.not_negative, kw_only=True)
    name: str | None = field(default=None, validator=optional(fields.not_blank), kw_only=True)
    required: bool = field(default=False, kw_only=True)

    _changes_workspace: ClassVar[bool] = False
    _needs_judge: ClassVar[bool] = False

    @abc.abstractmethod
    def check(self, outcome: Outcome) -> Verdict:
        """The verdict on what the agent did."""

    @abc.abstractmethod
    def _claim(self) -> str:
        """What holds if this passes, in words."""

    def _in_lift(self) -> bool:
        return True

    def _verdict(self, status: Status, evidence: str = "", *, reason: str = "") -> Verdict:
        return Verdict(
            status,
            text=self.name or self._claim(),
            evidence=evidence,
            reason=reason,
            weight=self.weight,
            required=self.required,
            in_lift=self._in_lift(),
        )

    def _decide(self, passed: bool, evidence: str) -> Verdict:
        return self._verdict(Status.PASS if passed else Status.FAIL, evidence)
