"""Every exception that skilleval raises on purpose."""

from pathlib import Path

from skilleval.core.usage import Usage


class SkillEvalError(Exception):
    """The base of all our errors. `kind` is the word that a trial's `.error` begins with."""

    kind = "error"


class ArgumentError(SkillEvalError, ValueError):
    """A function or record was given a value that it can't use."""

    kind = "argument_error"


class LoadError(SkillEvalError):
    """A file can't be read as a skill or a suite. `path` and `line` say where."""

    kind = "load_error"

    def __init__(self, message: str, path: Path | None = None, line: int | None = None) -> None:
        super().__init__(message)
        self.message, self.path, self.line = message, path, line

    def __str__(self) -> str:
        return located(self.message, self.path, self.line)


class WorkspaceError(SkillEvalError):
    """A workspace can't be made or used."""

    kind = "workspace_error"


class FixtureError(WorkspaceError):
    """A case's files can't be put in its workspace."""

    kind = "file_copy_error"


class SetupError(WorkspaceError):
    """A step of a case's set-up failed."""

    kind = "setup_error"


class SandboxError(WorkspaceError):
    """There is no working sandbox, or it could not start a program."""

    kind = "sandbox_error"


class Cancelled(SkillEvalError):
    """The caller stopped the run."""

    kind = "cancelled"


class HarnessError(SkillEvalError):
    """The agent got no fair try, so there is nothing to grade.

    A `transient` error is tried again, after `retry_after` seconds if that is known. `usage` and `log` keep what the
    failed try spent and printed. The kinds `auth_error` and `model_error` end the model's remaining trials, and
    so does the same `api_error` in its first three cases.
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


LASTING_KINDS = ("auth_error", "model_error")
"""Errors that every further request to the same model would meet too."""


def located(message: str, path: Path | None, line: int | None) -> str:
    """`path:line: message`, the form that editors and CI logs turn into a link."""
    if path is None:
        return message
    return f"{path}:{line}: {message}" if line else f"{path}: {message}"


def describe(error: BaseException, kind: str) -> str:
    """An exception as a trial's error. `kind` is used for those that are not ours."""
    if isinstance(error, SkillEvalError):
        return f"{error.kind}: {error}"
    return f"{kind}: {type(error).__name__}: {error}"


# MERGED FROM store.errors: What goes wrong with a store.


class StoreError(SkillEvalError):
    """A store can't be read or written. What it held is as it was."""

    kind = "store_error"
