"""What all of our assertions have in common."""

import abc
import functools
import inspect
import os
import traceback
from collections.abc import Collection
from typing import ClassVar

from attrs import evolve, field, frozen
from attrs.validators import optional

from skilleval.core import validators
from skilleval.core.activation import PRELOAD_NOTE
from skilleval.core.case import AssertionLike, Outcome
from skilleval.core.conversation import NO_TOOLS_NOTE
from skilleval.core.errors import ArgumentError, Cancelled
from skilleval.core.secrets import redact
from skilleval.core.text import clean, shorten, suggestion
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


# MERGED FROM assertions.checking: One verdict from any assertion: ours, a caller's object with `check`, or a plain function.


def verdict_of(assertion: AssertionLike, outcome: Outcome) -> Verdict:
    """Whatever goes wrong in the check is a verdict in error. Only the end of the whole run passes through."""
    if isinstance(assertion, BaseAssertion) and (foregone := precomputed_verdict(assertion, outcome)):
        return foregone
    try:
        result = assertion.check(outcome) if hasattr(assertion, "check") else assertion(outcome)
    except Cancelled:
        raise
    except AssertionError as error:
        return _verdict(assertion, Status.FAIL, evidence=_kept(str(error) or _source_line(error), outcome))
    except (Exception, SystemExit) as error:
        reason, line = _kept(f"{type(error).__name__}: {error}", outcome), _kept(_source_line(error), outcome)
        return _verdict(assertion, Status.ERROR, evidence=line, reason=reason)
    if isinstance(result, Verdict):
        return result if result.text else evolve(result, text=_callable_label(assertion))
    if isinstance(result, bool) or _is_numpy_bool(result):
        return _verdict(assertion, Status.PASS if result else Status.FAIL, evidence=f"it returned {bool(result)}")
    if result is None and not (hasattr(assertion, "check") or _is_lambda(assertion)):
        return _verdict(assertion, Status.PASS)
    if inspect.iscoroutine(result):
        result.close()
        return _verdict(assertion, Status.ERROR, reason="An assertion can't be async. Write it with a plain def.")
    reason = f"It returned {_kept(repr(result), outcome, 200)}. Return True, False or a Verdict."
    return _verdict(assertion, Status.ERROR, reason=reason)


def precomputed_verdict(assertion: BaseAssertion, outcome: Outcome) -> Verdict | None:
    """The verdict on something that the agent had no choice in."""
    for reply in outcome.replies:
        if PRELOAD_NOTE in reply.notes and not assertion._in_lift():
            return assertion._verdict(Status.SKIP, reason="the skill was loaded for the agent")
        if NO_TOOLS_NOTE in reply.notes and assertion._in_lift() and assertion._needs_tools():
            return assertion._verdict(Status.ERROR, reason="It needs an agent with tools, and the server takes none.")
    return None


def _verdict(assertion: AssertionLike, status: Status, *, evidence: str = "", reason: str = "") -> Verdict:
    if isinstance(assertion, BaseAssertion):
        return assertion._verdict(status, evidence, reason=reason)
    return Verdict(status, text=_callable_label(assertion), evidence=evidence, reason=reason)


def _function(assertion: object) -> object:
    return _function(assertion.func) if isinstance(assertion, functools.partial) else assertion


def _is_lambda(assertion: object) -> bool:
    return getattr(_function(assertion), "__name__", "") == "<lambda>"


def _is_numpy_bool(value: object) -> bool:
    """What every comparison in pandas gives."""
    return type(value).__module__ == "numpy" and type(value).__name__ in ("bool", "bool_")


def _callable_label(assertion: object) -> str:
    function = _function(assertion)
    if inspect.isfunction(function) and _is_lambda(function):
        return f"lambda at {os.path.basename(function.__code__.co_filename)}:{function.__code__.co_firstlineno}"
    name = getattr(function, "name", None) or getattr(function, "__name__", None)
    return name if isinstance(name, str) else type(function).__name__


def _source_line(error: BaseException) -> str:
    """The line that an `assert` failed on; for another exception, the line of the check that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) < 2:  # The call itself was refused, so no line of the check ran.
        return ""
    frame = frames[-1] if isinstance(error, AssertionError) else frames[1]
    return frame.line or f"line {frame.lineno} of {frame.name}"


def _kept(text: str, outcome: Outcome, limit: int = 1000) -> str:
    return shorten(redact(clean(text), outcome.workspace.secrets), limit)


def assertion_label(assertion: AssertionLike) -> str:
    """What its verdict is called."""
    return (
        (assertion.name or assertion._claim()) if isinstance(assertion, BaseAssertion) else _callable_label(assertion)
    )
