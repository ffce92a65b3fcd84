"""The result of one check."""

import enum

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.errors import ArgumentError
from skilleval.core.text import encodable
from skilleval.core.usage import Usage


class Status(enum.StrEnum):
    """`fail` is the agent's doing, `error` means we could not find out, and `skip` that the check can't apply."""

    PASS = "pass"
    FAIL = "fail"
    SKIP = "skip"
    ERROR = "error"

    @property
    def graded(self) -> bool:
        """Whether this enters rates, scores and the lift."""
        return self in _USUAL_SCORES


_USUAL_SCORES = {Status.PASS: 1.0, Status.FAIL: 0.0}


def as_status(value: Status | str) -> Status:
    if type(value) is Status:
        return value
    try:
        return Status(value)
    except ValueError:
        raise ArgumentError(f'A status is "pass", "fail", "skip" or "error", not {value!r}.') from None


def _text(value: object) -> str:
    if type(value) is str and value.isascii():
        return value
    # Callers' own assertions hand over whatever they found, and a run must not be lost when that is printed.
    return "" if value is None else encodable(str(value))


@frozen
class Verdict:
    """What one assertion found.

    `text` says what was checked and `evidence` what was there. `score` runs from 0 to 1: by default 1 for a pass and
    0 for a failure, and always `None` otherwise. A judge gives its `reason`, quotes as evidence, and `verified` says
    whether the quote was found; its `usage` stands on the first verdict of each conversation. A verdict that is not
    `in_lift` only tests that the skill was opened. `turn` counts from 1, and is `None` for a final assertion.
    """

    status: Status = field(converter=as_status)
    score: float | None = field(default=None, validator=validators.fraction, kw_only=True)
    text: str = field(default="", converter=_text, kw_only=True)
    evidence: str = field(default="", converter=_text, kw_only=True)
    reason: str = field(default="", converter=_text, kw_only=True)
    verified: bool | None = field(default=None, kw_only=True)
    weight: float = field(default=1.0, validator=validators.not_negative, kw_only=True)
    required: bool = field(default=False, kw_only=True)
    in_lift: bool = field(default=True, kw_only=True)
    turn: int | None = field(default=None, kw_only=True)
    usage: Usage | None = field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        usual = _USUAL_SCORES.get(self.status)
        if usual is None or self.score is None:
            object.__setattr__(self, "score", usual)
