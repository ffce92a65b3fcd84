"""Deciding when to stop asking a harness or judge that only refuses, as after a bad key.

Sweeps, pytest sessions and `skilleval.improve` all use this.
"""

import re
from collections.abc import Callable, Hashable, Sequence
from typing import Literal, NamedTuple, cast

from attrs import Factory, define

from skilleval.core.case import Judging
from skilleval.core.errors import ErrorKind, HarnessError, as_judge_error, cause_kind, describe, kind_of, message_of
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.verdict import Status, Verdict
from skilleval.harnesses.provider_errors import concerns_one_request
from skilleval.judge.judge import Judge
from skilleval.runner.preflight import judge_key

Role = Literal["model", "judge"]

_REPEATS = 3
_FIRST_CASES = 10
_NOT_THE_JUDGES = (ErrorKind.WORKSPACE, ErrorKind.CANCELLED)
_TEMPORARY_KINDS = (ErrorKind.RATE_LIMIT, ErrorKind.CONNECTION)
_NOT_RUN = ", so this one was not run.)"
_SDK_REFUSAL = re.compile(r".*Error code: 4\d\d")
_OVERLOADED = re.compile(
    r"(?:answered|status|Error|HTTP|code)\W+5\d\d\b|high demand|overloaded|at capacity", re.IGNORECASE
)
_RETRIED = re.compile(r"\(tried \d+ times\)")
_UNREADABLE = re.compile(r"answers could be read")
_UNOPENED_FILE = re.compile(r"takes no tools, so it could not open")
_VARYING = re.compile(r"(?:request|trace|ray)[ _-]?id\W*[\w-]+|\breq_\w+|[\w-]*\d[\w-]*|\w{20,}", re.IGNORECASE)


class Subject(NamedTuple):
    """What a trial was of: a case, a test or a query, and the arm."""

    case: Hashable
    arm: str | None = None


@define
class _History:
    """What one harness or judge has done so far.

    `errors` has the trials that got each error before any answer, and `messages` the first text of each error.
    Once it `is_trusted`, usually by answering, only a permanent error stops it.
    """

    permanent: str | None = None
    is_trusted: bool = False
    errors: dict[str, list[Subject]] = Factory(dict)
    messages: dict[str, str] = Factory(dict)
    cases: set[Hashable] = Factory(set)
    latest: str = ""


def is_refusal(error: str | None) -> bool:
    """Whether another trial of the same case would end in the same error, or would not be run."""
    return error is not None and (_is_permanent(error) or error.endswith(_NOT_RUN))


def same_object(role: Role, asked: object) -> Hashable:
    """The default key, for objects that last for the whole job. Judges that differ only in instructions share one."""
    return judge_key(cast(Judging, asked)) if role == "judge" else id(asked)


class Refusals:
    """Records how trials end, and says whether another should start.

    An error of a permanent kind stops its harness or judge at once. Any other error counts only until the first answer:
    the same one in three cases stops all, and in three trials of one case it stops that case. A judge that has failed
    in ten cases is stopped whatever its errors were, since each of them wasted an agent run.

    `key_of` gives the same key for harnesses, or for judges, that are refused together.
    """

    def __init__(self, key_of: Callable[[Role, object], Hashable] = same_object) -> None:
        self._key_of = key_of
        self._histories: dict[tuple[Role, Hashable], _History] = {}
        self.any_error = False

    def record_result(self, harness: object, judge: object, subject: Subject, result: Trial | TriggerRun) -> None:
        """Record a task's result. `harness` is `None` where no agent ran, and `judge` where none was needed."""
        if harness is not None:
            replied = result.replies if isinstance(result, Trial) else result.reply
            answered = bool(replied or (result.usage and result.usage.tokens))
            self.record_agent(harness, subject, result.error, answered=answered)
        if judge is not None and isinstance(result, Trial):
            self.record_judge(judge, subject, result.verdicts)

    def record_agent(self, harness: object, subject: Subject, error: str | None, *, answered: bool) -> None:
        history = self._history_of("model", harness)
        history.is_trusted |= answered
        if error and kind_of(error).is_permanent:
            self._add_error(history, subject, error)
        elif error and _is_from_provider(error) and _may_affect_other_cases(error):
            self._add_error(history, subject, error)
            history.is_trusted |= len(history.errors) >= _FIRST_CASES  # These are no longer its first few trials.

    def record_judge(self, judge: object, subject: Subject, verdicts: Sequence[Verdict]) -> None:
        history = self._history_of("judge", judge)
        failed = [v.reason for v in verdicts if v.status is Status.ERROR and kind_of(v.reason) is ErrorKind.JUDGE]
        # A criterion can be decided without the judge. Ours reports usage whenever it was asked.
        graded = (v for v in verdicts if v.status.graded)
        if isinstance(judge, Judge):
            history.is_trusted |= any(verdict.usage is not None for verdict in graded)
        else:
            history.is_trusted |= not failed and any(graded)
        own = [error for error in failed if cause_kind(error) not in _NOT_THE_JUDGES]
        if own:
            self._add_error(history, subject, next(filter(_is_permanent, own), own[0]))

    def record_judge_exception(self, judge: object, subject: Subject, error: Exception) -> None:
        """Record an exception, for those who ask a judge directly and so get no verdict in error."""
        reason = as_judge_error(describe(error, "the judge raised"))
        if not reason.endswith(_NOT_RUN):
            self.record_judge(judge, subject, [Verdict(Status.ERROR, reason=reason)])

    def error_for(self, role: Role, asked: object, subject: Subject) -> str | None:
        """The error for a trial that needs this harness or judge, or `None` if it may start."""
        if asked is None or not self.any_error:
            return None
        history = self._history_of(role, asked)
        if history.permanent:
            return f"{history.permanent} (It said so earlier and was not asked again{_NOT_RUN}"
        if history.is_trusted:
            return None
        for key, subjects in history.errors.items():
            own = [each for each in subjects if each.case == subject.case]
            if len({each.case for each in subjects}) >= _REPEATS:
                return f"{history.messages[key]} (The {role}'s first trials all ended in this error{_NOT_RUN}"
            if len(own) >= _REPEATS and subject in own:
                return f"{history.messages[key]} (This case's first trials all ended in this error{_NOT_RUN}"
        if role == "judge" and len(history.cases) >= _FIRST_CASES:
            return f"{history.latest} (The judge failed in its first {_FIRST_CASES} cases{_NOT_RUN}"
        return None

    def raise_if_refused(self, role: Role, asked: object, subject: Subject) -> None:
        """Raise what `error_for` returns, if anything, as a `HarnessError`."""
        if error := self.error_for(role, asked, subject):
            raise HarnessError(message_of(error), kind=kind_of(error))

    def failed_cases(self, role: Role, asked: object) -> set[Hashable]:
        """The cases in which it has failed, for as long as it is not known whether the cases are at fault."""
        if asked is None or not self.any_error:
            return set()
        history = self._history_of(role, asked)
        return set() if history.is_trusted or history.permanent else history.cases

    def _history_of(self, role: Role, asked: object) -> _History:
        key = role, self._key_of(role, asked)
        return self._histories.get(key) or self._histories.setdefault(key, _History())

    def _add_error(self, history: _History, subject: Subject, error: str) -> None:
        if _is_permanent(error):
            history.permanent, self.any_error = history.permanent or error, True
        elif not history.is_trusted:
            history.latest, self.any_error = error, True
            history.cases.add(subject.case)
            if _UNREADABLE.search(error) or _may_affect_other_cases(error):
                key = "unreadable" if _UNREADABLE.search(error) else _VARYING.sub("#", error)
                history.errors.setdefault(key, []).append(subject)
                history.messages.setdefault(key, error)


def _is_permanent(error: str) -> bool:
    return cause_kind(error).is_permanent


def _is_from_provider(error: str) -> bool:
    """Whether the provider refused the request. A caller's harness may let an SDK's own exception through."""
    if kind_of(error) is ErrorKind.HARNESS:
        return bool(_SDK_REFUSAL.match(error))
    return kind_of(error) in (ErrorKind.API, *_TEMPORARY_KINDS)


def _may_affect_other_cases(error: str) -> bool:
    """Whether an error may affect other cases too. An overload or a rate limit must have outlasted some retries."""
    if concerns_one_request(error) or _UNOPENED_FILE.search(error):
        return False
    is_temporary = cause_kind(error) in _TEMPORARY_KINDS or _OVERLOADED.search(error)
    return bool(_RETRIED.search(error) or not is_temporary)
