"""The result of one check."""

import enum

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.errors import ArgumentError
from skilleval.core.text import encodable
from skilleval.core.usage import Usage

# Why a check is skipped that another run could grade.
WITHOUT_JUDGE, NOT_INSTALLED = "there is no judge", "not installed: "


class Status(enum.StrEnum):
    """The result of a check, a trial, a case or a trigger, in one word.

    `fail` is the agent's fault, `error` means that we could not find out, and `skip` that the check does not apply.
    """

    PASS = "pass"
    FAIL = "fail"
    SKIP = "skip"
    ERROR = "error"

    @property
    def graded(self) -> bool:
        """Whether this is a pass or a failure. Only those count in rates, scores and the lift."""
        return self in _DEFAULT_SCORES


_DEFAULT_SCORES = {Status.PASS: 1.0, Status.FAIL: 0.0}


def as_status(value: Status | str) -> Status:
    if type(value) is Status:
        return value
    try:
        return Status(value)
    except ValueError:
        raise ArgumentError(f'A status is "pass", "fail", "skip" or "error", not {value!r}.') from None


def _as_text(value: object) -> str:
    if type(value) is str and value.isascii():
        return value
    # A caller's assertion may pass any object, and printing it later must not fail and lose the run.
    return "" if value is None else encodable(str(value))


@frozen
class Verdict:
    """What one assertion found.

    Args:
        status: A `Status`, or its word.
        score: From 0 to 1. The default is 1 for a pass and 0 for a failure. It is always `None` for other statuses.
        text: What was checked.
        evidence: What was found. A judge gives a quote here.
        reason: A judge's explanation.
        verified: Whether the judge's quote was really found.
        weight: Its weight in the trial's score, 0 or more.
        required: Whether a failure fails the trial even if the score reaches the case's `threshold`.
        in_lift: False for a verdict that only tests that the skill was opened. The lift leaves it out.
        turn: The turn that it is about, counted from 1, or `None` for a final assertion.
        usage: What the judge spent. It is set on the first verdict of each conversation with the judge.

    Raises:
        SkillEvalError: If `status`, `score` or `weight` is not valid.
    """

    status: Status = field(converter=as_status)
    score: float | None = field(default=None, validator=validators.fraction, kw_only=True)
    text: str = field(default="", converter=_as_text, kw_only=True)
    evidence: str = field(default="", converter=_as_text, kw_only=True)
    reason: str = field(default="", converter=_as_text, kw_only=True)
    verified: bool | None = field(default=None, kw_only=True)
    weight: float = field(default=1.0, validator=validators.not_negative, kw_only=True)
    required: bool = field(default=False, kw_only=True)
    in_lift: bool = field(default=True, kw_only=True)
    turn: int | None = field(default=None, kw_only=True)
    usage: Usage | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        default = _DEFAULT_SCORES.get(self.status)
        if default is None or self.score is None:
            object.__setattr__(self, "score", default)
