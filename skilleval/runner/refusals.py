"""Which harnesses and judges are not to be asked again, for sweeps, pytest sessions and `skilleval.improve`."""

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
class _Record:
    """What is known of one harness or judge. `errors` has the trials that met each error before any answer."""

    lasting: str | None = None
    trusted: bool = False
    errors: dict[str, list[Subject]] = Factory(dict)
    wording: dict[str, str] = Factory(dict)
    cases: set[Hashable] = Factory(set)
    latest: str = ""


def is_refusal(error: str | None) -> bool:
    """Whether another trial of the same case would end in the same error, or would not be run."""
    return error is not None and (_is_lasting(error) or error.endswith(_NOT_RUN))


def same_object(role: Role, runner: object) -> Hashable:
    """Where harnesses and judges last for the whole job. Judges that differ only in their instructions are one."""
    return judge_key(cast(Judging, runner)) if role == "judge" else id(runner)


class Refusals:
    """Takes note of how trials end, and says why another should not start.

    An error of a lasting kind stops its harness or judge at once. Any other error counts only until the first answer:
    the same one in three cases stops all, and in three trials of one case it stops that case. A judge that has failed
    in ten cases is stopped whatever its errors were, since each of them wasted an agent run.

    `account` gives the same key for harnesses, or for judges, that are refused together.
    """

    def __init__(self, account: Callable[[Role, object], Hashable] = same_object) -> None:
        self._account = account
        self._records: dict[tuple[Role, Hashable], _Record] = {}
        self.any_error = False

    def note_result(self, harness: object, judge: object, subject: Subject, result: Trial | TriggerRun) -> None:
        """`harness` is `None` where no agent ran, and `judge` where none was needed."""
        if harness is not None:
            replied = result.replies if isinstance(result, Trial) else result.reply
            answered = bool(replied or (result.usage and result.usage.tokens))
            self.note_agent(harness, subject, result.error, answered=answered)
        if judge is not None and isinstance(result, Trial):
            self.note_judge(judge, subject, result.verdicts)

    def note_agent(self, harness: object, subject: Subject, error: str | None, *, answered: bool) -> None:
        record = self._record("model", harness)
        record.trusted |= answered
        if error and kind_of(error).is_permanent:
            self._note(record, subject, error)
        elif error and _is_from_provider(error) and _says_more(error):
            self._note(record, subject, error)
            record.trusted |= len(record.errors) >= _FIRST_CASES  # These are no longer its first few trials.

    def note_judge(self, judge: object, subject: Subject, verdicts: Sequence[Verdict]) -> None:
        record = self._record("judge", judge)
        failed = [v.reason for v in verdicts if v.status is Status.ERROR and kind_of(v.reason) is ErrorKind.JUDGE]
        # A criterion can be decided without the judge. Ours reports usage whenever it was asked.
        graded = (v for v in verdicts if v.status.graded)
        if isinstance(judge, Judge):
            record.trusted |= any(verdict.usage is not None for verdict in graded)
        else:
            record.trusted |= not failed and any(graded)
        own = [error for error in failed if cause_kind(error) not in _NOT_THE_JUDGES]
        if own:
            self._note(record, subject, next(filter(_is_lasting, own), own[0]))

    def note_judge_raised(self, judge: object, subject: Subject, error: Exception) -> None:
        """For those who ask a judge directly, so that its exception never becomes a verdict."""
        reason = as_judge_error(describe(error, "the judge raised"))
        if not reason.endswith(_NOT_RUN):
            self.note_judge(judge, subject, [Verdict(Status.ERROR, reason=reason)])

    def obstacle(self, role: Role, runner: object, subject: Subject) -> str | None:
        """The error for a trial that needs this harness or judge, or `None` if it may start."""
        if runner is None or not self.any_error:
            return None
        record = self._record(role, runner)
        if record.lasting:
            return f"{record.lasting} (It said so earlier and was not asked again{_NOT_RUN}"
        if record.trusted:
            return None
        for key, subjects in record.errors.items():
            own = [each for each in subjects if each.case == subject.case]
            if len({each.case for each in subjects}) >= _REPEATS:
                return f"{record.wording[key]} (The {role}'s first trials all ended in this error{_NOT_RUN}"
            if len(own) >= _REPEATS and subject in own:
                return f"{record.wording[key]} (This case's first trials all ended in this error{_NOT_RUN}"
        if role == "judge" and len(record.cases) >= _FIRST_CASES:
            return f"{record.latest} (The judge failed in its first {_FIRST_CASES} cases{_NOT_RUN}"
        return None

    def require_none(self, role: Role, runner: object, subject: Subject) -> None:
        """Raise the `obstacle`, if there is one, as a `HarnessError`."""
        if error := self.obstacle(role, runner, subject):
            raise HarnessError(message_of(error), kind=kind_of(error))

    def failed_cases(self, role: Role, runner: object) -> set[Hashable]:
        """The cases in which it has failed, for as long as it is not known whether the fault is theirs or its own."""
        if runner is None or not self.any_error:
            return set()
        record = self._record(role, runner)
        return set() if record.trusted or record.lasting else record.cases

    def _record(self, role: Role, runner: object) -> _Record:
        key = role, self._account(role, runner)
        return self._records.get(key) or self._records.setdefault(key, _Record())

    def _note(self, record: _Record, subject: Subject, error: str) -> None:
        if _is_lasting(error):
            record.lasting, self.any_error = record.lasting or error, True
        elif not record.trusted:
            record.latest, self.any_error = error, True
            record.cases.add(subject.case)
            if _UNREADABLE.search(error) or _says_more(error):
                key = "unreadable" if _UNREADABLE.search(error) else _VARYING.sub("#", error)
                record.errors.setdefault(key, []).append(subject)
                record.wording.setdefault(key, error)


def _is_lasting(error: str) -> bool:
    return cause_kind(error).is_permanent


def _is_from_provider(error: str) -> bool:
    """Whether the provider refused the request. A caller's harness may let an SDK's own exception through."""
    if kind_of(error) is ErrorKind.HARNESS:
        return bool(_SDK_REFUSAL.match(error))
    return kind_of(error) in (ErrorKind.API, *_TEMPORARY_KINDS)


def _says_more(error: str) -> bool:
    """Whether an error may hold for other cases too. An overload or a rate limit must have outlasted some retries."""
    if concerns_one_request(error) or _UNOPENED_FILE.search(error):
        return False
    is_temporary = cause_kind(error) in _TEMPORARY_KINDS or _OVERLOADED.search(error)
    return bool(_RETRIED.search(error) or not is_temporary)
