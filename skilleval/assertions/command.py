"""An assertion that runs a program on what the agent left."""

import shutil
from typing import ClassVar

from attrs import field, frozen

from skilleval.assertions.base import BaseAssertion
from skilleval.assertions.evidence import instead_of, quoted
from skilleval.core import validators
from skilleval.core.case import Outcome
from skilleval.core.errors import ArgumentError, WorkspaceError, describe
from skilleval.core.text import clean, listing
from skilleval.core.verdict import Status, Verdict
from skilleval.workspace.environment import search_path

_DEFAULT_TIMEOUT = 600


@frozen
class Command(BaseAssertion):
    """Passes when the shell command `run` exits with `expect_exit`. It runs in the sandbox, in the folder `cwd`.

    It is skipped where a program named in `requires` is not installed. It fails after `timeout` seconds: by default
    the case's, or else 600.
    """

    run: str = field(validator=validators.not_blank)
    requires: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)
    cwd: str | None = field(default=None, converter=validators.optional_workspace_path, kw_only=True)
    expect_exit: int = field(default=0, kw_only=True)
    timeout: float | None = field(default=None, validator=validators.duration, kw_only=True)

    _changes_workspace: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        validators.require_count("expect_exit", self.expect_exit, least=0)
        if self.expect_exit > 255:
            raise ArgumentError(f"No program exits with {self.expect_exit}. Set expect_exit to 255 or less.")
        if "\0" in self.run:
            raise ArgumentError("A command can't hold a NUL character. Remove it.")
        if not all(isinstance(program, str) and program.strip() for program in self.requires):
            raise ArgumentError(f'requires names programs, such as ["go", "make"], not {list(self.requires)!r}.')

    def check(self, outcome: Outcome) -> Verdict:
        """Run the command, and give the verdict on its exit code."""
        if missing := [program for program in self.requires if not shutil.which(program, path=search_path())]:
            return self._verdict(Status.SKIP, reason=f"not installed: {listing(missing)}")
        if self.cwd not in (None, ".") and outcome.workspace.describe(self.cwd) != "a folder":
            return self._decide(False, f"it needs the folder {self.cwd}, but {instead_of(self.cwd, outcome)}")
        timeout = self.timeout or outcome.case.timeout or _DEFAULT_TIMEOUT
        try:
            done = outcome.workspace.run(["sh", "-c", self.run], cwd=self.cwd, timeout=timeout)
        except WorkspaceError as error:
            return self._verdict(Status.ERROR, reason=describe(error, "workspace_error"))
        ending = f"still running after {timeout:g} s" if done.timed_out else f"exit code {done.returncode}"
        streams = {"stdout": clean(done.stdout), "stderr": clean(done.stderr)}
        output = [f"{stream}: {quoted(text, outcome, 1000)}" for stream, text in streams.items() if text.strip()]
        passed = not done.timed_out and done.returncode == self.expect_exit
        return self._decide(passed, "; ".join([ending, *(output or ["no output"])]))

    def _needs_tools(self) -> bool:
        return True

    def _claim(self) -> str:
        return f"`{self.run}` exits with {self.expect_exit}" + (f" in {self.cwd}" if self.cwd else "")
