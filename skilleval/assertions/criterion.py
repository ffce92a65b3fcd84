"""An assertion in plain words, for the judge."""

from collections.abc import Sequence
from typing import ClassVar, Literal

from attrs import evolve, field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.core import fields
from skilleval.core.errors import ArgumentError, Cancelled, describe
from skilleval.core.outcome import Outcome
from skilleval.core.scoring import reaches
from skilleval.core.text import counted, shorten, suggestion
from skilleval.core.verdict import Status, Verdict


@frozen
class Scale:
    """The scores that a judge may give, the least that passes, and how the judge is told so."""

    lowest: int
    highest: int
    passing: float
    wording: str
    ends_only: bool = False

    def holds(self, score: float) -> bool:
        return score in (self.lowest, self.highest) if self.ends_only else self.lowest <= score <= self.highest

    def passes(self, score: float) -> bool:
        return reaches(score, self.passing)

    def fraction(self, score: float) -> float:
        return (score - self.lowest) / (self.highest - self.lowest)


SCALES = {
    "binary": Scale(0, 1, 1, "1 if it is met, else 0", ends_only=True),
    "1-5": Scale(1, 5, 3, "1 to 5, for not met at all (1), mostly not (2), partly (3), mostly (4) or fully (5)"),
    "0-1": Scale(0, 1, 0.8, "any number from 0 (not met at all) to 1 (fully met)"),
}


@frozen
class Criterion(BaseAssertion):
    """A statement about the outcome that the judge grades.

    `scale` is `"binary"`, `"1-5"` (3 passes) or `"0-1"` (0.8 passes). The verdict's score always runs from 0 to 1.
    """

    text: str = field(validator=fields.not_blank)
    scale: Literal["binary", "1-5", "0-1"] = field(default="binary", kw_only=True)

    _needs_judge: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.scale, str) or self.scale not in SCALES:
            raise ArgumentError(f"{self.scale!r} is not a scale. {suggestion(str(self.scale), SCALES)}")

    def check(self, outcome: Outcome) -> Verdict:
        """Ask `outcome.judge` about this criterion alone. `grade()` asks about all of them at once."""
        return judged([self], outcome)[0]

    def _claim(self) -> str:
        return self.text


def judged(criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
    """One verdict for each criterion, with its weight, whatever `outcome.judge` returns or raises."""
    if outcome.judge is None or not criteria:
        return [criterion._verdict(Status.SKIP, reason="there is no judge") for criterion in criteria]
    try:
        verdicts = outcome.judge.grade(list(criteria), outcome)
    except Cancelled:
        raise
    except (Exception, SystemExit) as error:
        return unjudged(criteria, describe(error, "the judge raised"))
    if not (isinstance(verdicts, Sequence) and all(isinstance(verdict, Verdict) for verdict in verdicts)):
        return unjudged(criteria, "a judge must return a list of Verdict records", shorten(repr(verdicts), 2000))
    if len(verdicts) != len(criteria):
        return unjudged(criteria, f"the judge gave {counted(len(verdicts), 'verdict')} instead of {len(criteria)}")
    return [
        evolve(verdict, text=criterion.name or criterion.text, weight=criterion.weight, required=criterion.required)
        for criterion, verdict in zip(criteria, verdicts, strict=True)
    ]


def unjudged(criteria: Sequence[Criterion], why: str, evidence: str = "") -> list[Verdict]:
    return [criterion._verdict(Status.ERROR, evidence, reason=f"judge_error: {why}") for criterion in criteria]
