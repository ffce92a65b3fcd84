"""`Criterion`, a statement that a judge grades, with its scales and the code that asks the judge."""

from collections.abc import Mapping, Sequence
from typing import ClassVar, Literal

from attrs import evolve, field, frozen

from skilleval.assertions.base import CALLS_UNKNOWN, BaseAssertion, precomputed_verdict
from skilleval.assertions.content import FOCUS_LABELS, Focus, require_path_or_focus
from skilleval.assertions.evidence import explain_missing
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError, Cancelled, ErrorKind, describe
from skilleval.core.text import counted, shorten, suggestion
from skilleval.core.trial import reaches
from skilleval.core.verdict import WITHOUT_JUDGE, Status, Verdict


@frozen
class Scale:
    """The scores that a judge may give, the lowest that passes, and the instruction that tells the judge."""

    lowest: int
    highest: int
    passing: float
    instruction: str
    is_binary: bool = False

    def allows(self, score: float) -> bool:
        return score in (self.lowest, self.highest) if self.is_binary else self.lowest <= score <= self.highest

    def passes(self, score: float) -> bool:
        return reaches(score, self.passing)

    def fraction(self, score: float) -> float:
        """Convert a score on this scale to one from 0 to 1."""
        return (score - self.lowest) / (self.highest - self.lowest)

    def format_score(self, fraction: float) -> str:
        """Format a score from 0 to 1 on this scale, such as "4 of 5". Return "" if the scale is 0 to 1 too."""
        score = self.lowest + fraction * (self.highest - self.lowest)
        return "" if self.highest == 1 else f"{round(score, 2):g} of {self.highest}"


SCALES = {
    "binary": Scale(0, 1, 1, "1 if it is met, else 0", is_binary=True),
    "1-5": Scale(1, 5, 3, "1 to 5, for not met at all (1), mostly not (2), partly (3), mostly (4) or fully (5)"),
    "0-1": Scale(0, 1, 0.8, "any number from 0 (not met at all) to 1 (fully met)"),
    "0-10": Scale(0, 10, 8, "a whole number from 0 (not met at all) to 10 (fully met)"),
}


@frozen
class Criterion(BaseAssertion):
    """A statement about the outcome that the judge grades.

    The verdict's score and `min_score` always run from 0 to 1. On another scale, the verdict's reason starts with the
    judge's score: "4 of 5".

    AgentV's rubrics are a `Composite` of criteria; one with `score_ranges` has `scale="0-10"` and `levels`, and its
    `required_min_score: 7` is `required=True, min_score=0.7`. A plugin's `llm` grader has `focus` or `path`.

    Args:
        text: The statement that should be true.
        scale: `"binary"`, `"1-5"` (3 passes), `"0-1"` (0.8 passes) or `"0-10"` (8 passes).
        levels: What the scores mean, such as `{"0-4": "vague", "5-10": "exact"}`.
        path: A file in the workspace. The judge is told to grade only this. The criterion fails if it is missing.
        focus: Another text that the judge is told to grade alone, as for `Regex`.
        weight, name, required, min_score, in_lift: The options of every assertion. See `help(skilleval.assertions)`.

    Raises:
        SkillEvalError: If an argument is invalid.
    """

    text: str = field(validator=validators.not_blank)
    scale: Literal["binary", "1-5", "0-1", "0-10"] = field(default="binary", kw_only=True)
    levels: Mapping[str, str] = field(factory=dict, kw_only=True, hash=False, repr=False)
    path: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True, repr=False)
    focus: Focus | None = field(default=None, validator=require_path_or_focus, kw_only=True, repr=False)

    _needs_judge: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.scale, str) or self.scale not in SCALES:
            raise ArgumentError(f"{self.scale!r} is not a scale. {suggestion(str(self.scale), SCALES)}")
        if not isinstance(self.levels, Mapping):
            raise ArgumentError('levels maps scores to what they stand for: {"0-4": "vague", "5-10": "exact"}.')

    def check(self, outcome: Outcome) -> Verdict:
        """Ask `outcome.judge` about this criterion alone. `grade()` asks about all criteria at once.

        Args:
            outcome: What the agent did.

        Returns:
            The verdict. It is a skip if there is no judge, and an error if the judge fails.
        """
        return grade_criteria([self], outcome)[0]

    def _claim(self) -> str:
        return self.text

    def _spelled_out(self) -> "Criterion":
        """Return a copy with `levels`, `path` and `focus` written into `text`, which is what every judge reads."""
        lines = [f"A score of {scores} means: {meaning}" for scores, meaning in self.levels.items()]
        if subject := (f"the file {self.path}" if self.path else self.focus and FOCUS_LABELS[self.focus]):
            lines.append(f"Grade this on {subject} alone, and give no credit for anything else.")
        return evolve(self, text="\n".join([self.text, *lines]), levels={}, path=None, focus=None) if lines else self

    def _own(self, verdict: Verdict) -> Verdict:
        """Apply this criterion's name, weight and other options to the judge's verdict."""
        status = verdict.status
        if self.min_score is not None and verdict.score is not None:
            status = Status.PASS if reaches(verdict.score, self.min_score) else Status.FAIL
        in_lift = verdict.in_lift if self.in_lift is None else self.in_lift
        text = self.name or self.text
        if verdict.score is not None and (label := SCALES[self.scale].format_score(verdict.score)):
            verdict = evolve(verdict, reason=f"{label}: {verdict.reason}" if verdict.reason else label)
        return evolve(verdict, status=status, text=text, weight=self.weight, required=self.required, in_lift=in_lift)


def grade_criteria(criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
    """Ask `outcome.judge` about the criteria, and return one verdict for each, whatever the judge returns or raises."""
    precomputed = [_verdict_without_judge(criterion, outcome) for criterion in criteria]
    asked = iter(
        _ask_judge(
            [criterion for criterion, verdict in zip(criteria, precomputed, strict=True) if not verdict], outcome
        )
    )
    return [verdict or next(asked) for verdict in precomputed]


def _verdict_without_judge(criterion: Criterion, outcome: Outcome) -> Verdict | None:
    """Return the verdict if it can be decided without asking the judge."""
    if outcome.judge is None:
        return None  # All criteria are skipped. Grading only those that fail here would lower the score.
    if verdict := precomputed_verdict(criterion, outcome):
        return verdict
    if criterion.focus in ("trace", "mock_calls") and outcome.tool_calls is None:
        return criterion._verdict(Status.SKIP, reason=CALLS_UNKNOWN)
    if not criterion.path or outcome.workspace.describe(criterion.path) == "a file":
        return None
    # A copy of the workspace may leave out a file that the agent did make.
    if gap := getattr(outcome.workspace, "gaps", {}).get(criterion.path):
        return criterion._verdict(Status.ERROR, reason=f"The judge can't see {criterion.path}: it was {gap}.")
    return criterion._decide(False, explain_missing(criterion.path, outcome))


def _ask_judge(criteria: Sequence[Criterion], outcome: Outcome) -> list[Verdict]:
    if outcome.judge is None or not criteria:
        return [criterion._verdict(Status.SKIP, reason=WITHOUT_JUDGE) for criterion in criteria]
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


def judge_error_verdicts(criteria: Sequence[Criterion], message: str, evidence: str = "") -> list[Verdict]:
    """Return a verdict in error for each criterion, marked as the judge's error."""
    return [
        criterion._verdict(Status.ERROR, evidence, reason=ErrorKind.JUDGE.with_message(message))
        for criterion in criteria
    ]
