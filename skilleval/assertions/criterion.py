"""An assertion in plain words, for the judge."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from attrs import evolve, field, frozen

from skilleval.assertions.base import BaseAssertion, precomputed_verdict
from skilleval.assertions.evidence import explain_missing
from skilleval.assertions.focus import FOCUS_LABELS, Focus, require_one_subject
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError, Cancelled, ErrorKind, describe
from skilleval.core.text import counted, shorten, suggestion
from skilleval.core.trial import reaches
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

    def mark(self, fraction: float) -> str:
        """A verdict's score as the judge gave it, such as "4 of 5"; nothing where the two are the same."""
        given = self.lowest + fraction * (self.highest - self.lowest)
        return "" if self.highest == 1 else f"{round(given, 2):g} of {self.highest}"


SCALES = {
    "binary": Scale(0, 1, 1, "1 if it is met, else 0", ends_only=True),
    "1-5": Scale(1, 5, 3, "1 to 5, for not met at all (1), mostly not (2), partly (3), mostly (4) or fully (5)"),
    "0-1": Scale(0, 1, 0.8, "any number from 0 (not met at all) to 1 (fully met)"),
    "0-10": Scale(0, 10, 8, "a whole number from 0 (not met at all) to 10 (fully met)"),
}


@frozen
class Criterion(BaseAssertion):
    """A statement about the outcome that the judge grades.

    `scale` is `"binary"`, `"1-5"` (3 passes), `"0-1"` (0.8 passes) or `"0-10"` (8 passes). The verdict's score, and
    `min_score`, always run from 0 to 1, and its reason starts with the score as it was given: "4 of 5".
    `levels` says what scores stand for: `{"0-4": "vague", "5-10": "exact"}`.
    The judge is told to go only by the file at `path`, which fails if it is missing, or by `focus`, as for `Regex`.

    AgentV's rubrics are a `Composite` of criteria; one with `score_ranges` has `scale="0-10"` and `levels`, and its
    `required_min_score: 7` is `required=True, min_score=0.7`. A plugin's `llm` grader has `focus` or `path`.
    """

    text: str = field(validator=validators.not_blank)
    scale: Literal["binary", "1-5", "0-1", "0-10"] = field(default="binary", kw_only=True)
    levels: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    path: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True, repr=False)
    focus: Focus | None = field(default=None, validator=require_one_subject, kw_only=True, repr=False)

    _needs_judge: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.scale, str) or self.scale not in SCALES:
            raise ArgumentError(f"{self.scale!r} is not a scale. {suggestion(str(self.scale), SCALES)}")
        if not isinstance(self.levels, Mapping):
            raise ArgumentError('levels maps scores to what they stand for: {"0-4": "vague", "5-10": "exact"}.')

    def check(self, outcome: Outcome) -> Verdict:
        """Ask `outcome.judge` about this criterion alone. `grade()` asks about all of them at once."""
        return grade_criteria([self], outcome)[0]

    def _claim(self) -> str:
        return self.text

    def _spelled_out(self) -> "Criterion":
        """With all that it asks in its text, which is what any judge reads."""
        lines = [f"A score of {scores} means: {meaning}" for scores, meaning in self.levels.items()]
        if subject := (f"the file {self.path}" if self.path else self.focus and FOCUS_LABELS[self.focus]):
            lines.append(f"Grade this on {subject} alone, and give no credit for anything else.")
        return evolve(self, text="\n".join([self.text, *lines]), levels={}, path=None, focus=None) if lines else self

    def _own(self, verdict: Verdict) -> Verdict:
        status = verdict.status
        if self.min_score is not None and verdict.score is not None:
            status = Status.PASS if reaches(verdict.score, self.min_score) else Status.FAIL
        in_lift = verdict.in_lift if self.in_lift is None else self.in_lift
        text = self.name or self.text
        if verdict.score is not None and (mark := SCALES[self.scale].mark(verdict.score)):
            verdict = evolve(verdict, reason=f"{mark}: {verdict.reason}" if verdict.reason else mark)
        return evolve(verdict, status=status, text=text, weight=self.weight, required=self.required, in_lift=in_lift)


def grade_criteria(criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
    """One verdict for each criterion, with its weight, whatever `outcome.judge` returns or raises."""
    known = [_without_asking(criterion, outcome) for criterion in criteria]
    asked = iter(_asked([criterion for criterion, found in zip(criteria, known, strict=True) if not found], outcome))
    return [verdict or next(asked) for verdict in known]


def _without_asking(criterion: Criterion, outcome: Outcome) -> Verdict | None:
    if outcome.judge is None:
        return None  # To grade only the failures would lower the score.
    if foregone := precomputed_verdict(criterion, outcome):
        return foregone
    if criterion.focus in ("trace", "mock_calls") and outcome.tool_calls is None:
        return criterion._verdict(Status.SKIP, reason="this agent can't report its tool calls")
    if not criterion.path or outcome.workspace.describe(criterion.path) == "a file":
        return None
    # A copy of the workspace may leave out a file that the agent did make.
    if gap := getattr(outcome.workspace, "gaps", {}).get(criterion.path):
        return criterion._verdict(Status.ERROR, reason=f"The judge can't see {criterion.path}: it was {gap}.")
    return criterion._decide(False, explain_missing(criterion.path, outcome))


def _asked(criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
    if outcome.judge is None or not criteria:
        return [criterion._verdict(Status.SKIP, reason="there is no judge") for criterion in criteria]
    try:
        verdicts = outcome.judge.grade([criterion._spelled_out() for criterion in criteria], outcome)
    except Cancelled:
        raise
    except (Exception, SystemExit) as error:
        return judge_error_verdicts(criteria, describe(error, "the judge raised"))
    if not (isinstance(verdicts, Sequence) and all(isinstance(verdict, Verdict) for verdict in verdicts)):
        return judge_error_verdicts(
            criteria, "a judge must return a list of Verdict records", shorten(repr(verdicts), 2000)
        )
    if len(verdicts) != len(criteria):
        return judge_error_verdicts(
            criteria, f"the judge gave {counted(len(verdicts), 'verdict')} instead of {len(criteria)}"
        )
    return [criterion._own(verdict) for criterion, verdict in zip(criteria, verdicts, strict=True)]


def judge_error_verdicts(criteria: Sequence[Criterion], why: str, evidence: str = "") -> list[Verdict]:
    return [
        criterion._verdict(Status.ERROR, evidence, reason=ErrorKind.JUDGE.with_message(why)) for criterion in criteria
    ]
