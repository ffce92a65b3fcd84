"""The base class of the built-in assertions, and how any assertion is run to get its verdict."""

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

CALLS_UNKNOWN = "this agent can't report its tool calls"


def _require_flag(_: object, __: object, value: object) -> None:
    if not isinstance(value, bool):
        raise ArgumentError(f"required is True or False, not {value!r}. The least score that passes is min_score.")


@frozen
class BaseAssertion(abc.ABC):
    """The base class of the built-in assertions. The package's docstring explains its fields.

    A subclass implements `check` and `_claim`. It builds its verdicts with `_verdict`, `_decide` or `_scored`.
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
        """Return the verdict on what the agent did."""

    @abc.abstractmethod
    def _claim(self) -> str:
        """Describe what is true if this assertion passes. This is the default text of its verdict."""

    def _parts(self) -> tuple[AssertionLike, ...]:
        """Return the assertions that are nested in this one."""
        return ()

    def _required_programs(self) -> tuple[str, ...]:
        """The programs without which this is skipped."""
        return ()

    def _in_lift(self) -> bool:
        """Whether the verdict counts in the lift when `in_lift` is not set."""
        return True

    def _needs_tools(self) -> bool:
        """Whether only an agent with tools can pass, because this checks files or tool calls."""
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
        """Build a verdict with a partial score. If `min_score` is set, it decides instead of `passed`."""
        passed = passed if self.min_score is None else reaches(score, self.min_score)
        return evolve(self._verdict(Status.PASS if passed else Status.FAIL, evidence, reason=reason), score=score)


def require_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Raise `ArgumentError` unless the argument called `name` has one of the `choices` as its value."""
    if not isinstance(value, str) or value not in choices:
        raise ArgumentError(f"{name} can't be {value!r}. {suggestion(str(value), choices)}")


def run_assertion(assertion: AssertionLike, outcome: Outcome) -> Verdict:
    """Run a built-in assertion, a caller's object with `check`, or a plain function, and return its verdict.

    An `AssertionError` gives a failure and other exceptions give an error. Cancellation and Ctrl-C are not caught.
    """
    if isinstance(assertion, BaseAssertion) and (verdict := precomputed_verdict(assertion, outcome)):
        return verdict
    try:
        result = assertion.check(outcome) if hasattr(assertion, "check") else assertion(outcome)
    except Cancelled:
        raise
    except AssertionError as error:
        return _make_verdict(assertion, Status.FAIL, evidence=_sanitize(str(error) or _source_line(error), outcome))
    except (Exception, SystemExit) as error:
        reason, line = _sanitize(f"{type(error).__name__}: {error}", outcome), _sanitize(_source_line(error), outcome)
        return _make_verdict(assertion, Status.ERROR, evidence=line, reason=reason)
    if isinstance(result, Verdict):
        return result if result.text else evolve(result, text=_callable_label(assertion))
    if isinstance(result, bool) or _is_numpy_bool(result):
        return _make_verdict(assertion, Status.PASS if result else Status.FAIL, evidence=f"it returned {bool(result)}")
    if result is None and not (hasattr(assertion, "check") or _is_lambda(assertion)):
        return _make_verdict(assertion, Status.PASS)
    if inspect.iscoroutine(result):
        result.close()
        return _make_verdict(assertion, Status.ERROR, reason="An assertion can't be async. Write it with a plain def.")
    reason = f"It returned {_sanitize(repr(result), outcome, 200)}. Return True, False or a Verdict."
    return _make_verdict(assertion, Status.ERROR, reason=reason)


def precomputed_verdict(assertion: BaseAssertion, outcome: Outcome) -> Verdict | None:
    """Return a skip or an error if the setup of the trial left the agent no choice, and otherwise `None`."""
    for reply in outcome.replies:
        if PRELOAD_NOTE in reply.notes and not assertion._in_lift():
            return assertion._verdict(Status.SKIP, reason="the skill was loaded for the agent")
        if NO_TOOLS_NOTE in reply.notes and assertion._in_lift() and assertion._needs_tools():
            return assertion._verdict(Status.ERROR, reason="It needs an agent with tools, and the server takes none.")
    return None


def assertion_label(assertion: AssertionLike) -> str:
    """Return the text that the assertion's verdict will have."""
    if isinstance(assertion, BaseAssertion):
        return assertion.name or assertion._claim()
    return _callable_label(assertion)


def _make_verdict(assertion: AssertionLike, status: Status, *, evidence: str = "", reason: str = "") -> Verdict:
    if isinstance(assertion, BaseAssertion):
        return assertion._verdict(status, evidence, reason=reason)
    return Verdict(status, text=_callable_label(assertion), evidence=evidence, reason=reason)


def _unwrap_partial(assertion: object) -> object:
    return _unwrap_partial(assertion.func) if isinstance(assertion, functools.partial) else assertion


def _is_lambda(assertion: object) -> bool:
    return getattr(_unwrap_partial(assertion), "__name__", "") == "<lambda>"


def _is_numpy_bool(value: object) -> bool:
    """Whether this is NumPy's boolean, which comparisons in pandas return."""
    return type(value).__module__ == "numpy" and type(value).__name__ in ("bool", "bool_")


def _callable_label(assertion: object) -> str:
    function = _unwrap_partial(assertion)
    if inspect.isfunction(function) and _is_lambda(function):
        return f"lambda at {os.path.basename(function.__code__.co_filename)}:{function.__code__.co_firstlineno}"
    name = getattr(function, "name", None) or getattr(function, "__name__", None)
    return name if isinstance(name, str) else type(function).__name__


def _source_line(error: BaseException) -> str:
    """Return the line that an `assert` failed on. For another exception, return the check's line that led to it."""
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) < 2:  # The call itself failed, so no line of the check ran.
        return ""
    frame = frames[-1] if isinstance(error, AssertionError) else frames[1]
    return frame.line or f"line {frame.lineno} of {frame.name}"


def _sanitize(text: str, outcome: Outcome, limit: int = 1000) -> str:
    return shorten(redact(clean(text), outcome.workspace.secrets), limit)
