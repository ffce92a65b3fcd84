"""Every exception that skilleval raises on purpose, and the kinds of error that a result can have."""

from enum import StrEnum
from pathlib import Path

from skilleval.core.usage import Usage


class ErrorKind(StrEnum):
    """The kind of an error. A result holds its error as the text `kind: message`, which `kind_of` reads."""

    API = "api_error"
    APPLY = "apply_error"
    ARGUMENT = "argument_error"
    ASSERTION = "assertion_error"
    AUTH = "auth_error"
    BASELINE_READ_SKILL = "baseline_read_skill"
    CANCELLED = "cancelled"
    CONNECTION = "connection_error"
    DISK_FULL = "disk_full"
    EXECUTOR = "executor_error"
    FIXTURE = "file_copy_error"
    HARNESS = "harness_error"
    INCOMPLETE = "incomplete"
    JUDGE = "judge_error"
    LOAD = "load_error"
    MAX_COST = "max_cost"
    MISSING_ANSWER = "missing_answer"
    MODEL = "model_error"
    OTHER = "error"
    PATTERN_TIMEOUT = "pattern_timeout"
    RATE_LIMIT = "rate_limit"
    REBUILD = "rebuild_error"
    SANDBOX = "sandbox_error"
    SETUP = "setup_error"
    SKILL_DENIED = "skill_denied"
    SKILL_NOT_FOUND = "skill_not_found"
    STORE = "store_error"
    TEST = "test_error"
    TIMEOUT = "timeout"
    WORKSPACE = "workspace_error"

    @property
    def is_permanent(self) -> bool:
        """Whether every further request to the same model would get this error too."""
        return self in (ErrorKind.AUTH, ErrorKind.MODEL)

    def with_message(self, message: str) -> str:
        """An error of this kind, as a result holds it."""
        return f"{self}: {message}"


_KINDS = {kind.value: kind for kind in ErrorKind}


def kind_of(error: str | None) -> ErrorKind:
    """The kind of a result's error. It is `OTHER` for a kind of the caller's own, and where there is no error."""
    return _KINDS.get(error.partition(":")[0], ErrorKind.OTHER) if error else ErrorKind.OTHER


def message_of(error: str) -> str:
    """A result's error without its kind."""
    return error.partition(": ")[2]


def cause_kind(error: str) -> ErrorKind:
    """Like `kind_of`, but for a judge's error the kind of what the judge ran into, such as `AUTH`."""
    kind = kind_of(error)
    return kind_of(message_of(error)) if kind is ErrorKind.JUDGE else kind


def as_judge_error(error: str) -> str:
    """Mark an error as the judge's, unless it is marked already."""
    return error if kind_of(error) is ErrorKind.JUDGE else ErrorKind.JUDGE.with_message(error)


class SkillEvalError(Exception):
    """The base class of all errors that skilleval raises.

    Attributes:
        kind: The word that a trial's `.error` begins with when this error ends it.
    """

    kind: str = ErrorKind.OTHER


class ArgumentError(SkillEvalError, ValueError):
    """A function or record was given a value that it can't use."""

    kind = ErrorKind.ARGUMENT


class LoadError(SkillEvalError):
    """A file can't be read as a skill or a suite.

    Args:
        message: What is wrong, and how to fix it.
        path: The file, if it is known.
        line: The line in that file, counted from 1.
    """

    kind = ErrorKind.LOAD

    def __init__(self, message: str, path: Path | None = None, line: int | None = None) -> None:
        super().__init__(message)
        self.message, self.path, self.line = message, path, line

    def __str__(self) -> str:
        return located(self.message, self.path, self.line)


class StoreError(SkillEvalError):
    """A store can't be read or written. Its contents are unchanged."""

    kind = ErrorKind.STORE


class WorkspaceError(SkillEvalError):
    """A workspace can't be made or used."""

    kind = ErrorKind.WORKSPACE


class FixtureError(WorkspaceError):
    """A case's files can't be put in its workspace."""

    kind = ErrorKind.FIXTURE


class SetupError(WorkspaceError):
    """A step of a case's set-up failed."""

    kind = ErrorKind.SETUP


class SandboxError(WorkspaceError):
    """There is no working sandbox, or it could not start a program."""

    kind = ErrorKind.SANDBOX


class RebuildError(WorkspaceError):
    """What is stored of a trial is not enough to rebuild its workspace and grade it again."""

    kind = ErrorKind.REBUILD


class Cancelled(SkillEvalError):
    """The caller stopped the run."""

    kind = ErrorKind.CANCELLED


class HarnessError(SkillEvalError):
    """The agent got no fair try, so there is nothing to grade.

    Args:
        message: What went wrong, and how to fix it.
        kind: The word that the trial's `.error` begins with. `auth_error` and `model_error` end the model's remaining
            trials, and so does the same `api_error` in its first three cases.
        transient: Whether to try again.
        retry_after: The seconds to wait before the next try, if the provider named them.
        usage: What the failed try spent.
        log: What the failed try printed.
    """

    def __init__(
        self,
        message: str,
        *,
        kind: str = "harness_error",
        transient: bool = False,
        retry_after: float | None = None,
        usage: Usage | None = None,
        log: str = "",
    ) -> None:
        super().__init__(message)
        self.kind, self.transient, self.retry_after, self.usage, self.log = kind, transient, retry_after, usage, log


def located(message: str, path: Path | None, line: int | None) -> str:
    """Format a message as `path:line: message`, which editors and CI logs turn into a link."""
    if path is None:
        return message
    return f"{path}:{line}: {message}" if line else f"{path}: {message}"


def describe(error: BaseException, kind: str) -> str:
    """Format an exception as a result's error. `kind` is used for exceptions that are not ours."""
    if isinstance(error, SkillEvalError):
        return f"{error.kind}: {error}"
    return f"{kind}: {type(error).__name__}: {error}"
