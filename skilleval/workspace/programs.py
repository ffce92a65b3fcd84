"""The programs of one workspace: checking a command, working out how to start it, and ending those that run."""

import contextlib
import os
import shutil
import threading
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.validators import StrPath
from skilleval.reading.paths import on_disk, to_native
from skilleval.workspace.contents import resolve
from skilleval.workspace.environment import program_environment, search_path, set_up_packages
from skilleval.workspace.process import Process
from skilleval.workspace.sandbox.base import Launch
from skilleval.workspace.sandbox.policy import Policy, with_toolchain
from skilleval.workspace.tempdir import TempDir


def require_command(argv: Sequence[StrPath], env: Mapping[str, str], timeout: float | None, input: object) -> None:
    """Raise `ArgumentError` for a command that can't be run as it is given."""
    if isinstance(argv, str | bytes | os.PathLike) or not argv:
        raise ArgumentError(f'argv is a list of words. For a shell command write ["sh", "-c", {argv!r}].')
    for number, word in enumerate(argv):
        if not _is_word(word):
            raise ArgumentError(f"argv[{number}] must be a path or text without NUL characters.")
    for name, value in env.items():
        if not (isinstance(name, str) and name and "=" not in name and _is_word(name) and _is_word(value)):
            raise ArgumentError(f'env[{name!r}] needs a name without "=", and text without NUL characters.')
    if timeout is not None and not (isinstance(timeout, int | float) and timeout == timeout):  # not NaN
        raise ArgumentError(f"timeout must be a number of seconds, not {timeout!r}.")
    if not isinstance(input, str | bytes | None):
        raise ArgumentError(f"input must be text or bytes, not {type(input).__name__}.")


def _is_word(word: object) -> bool:
    return isinstance(word, str | os.PathLike) and "\0" not in os.fspath(word)


class Programs:
    """What the programs of one workspace share. `blocked_threads` must start no more of them."""

    def __init__(self, allowed: Sequence[Path]) -> None:
        self._allowed = allowed
        self._for_packages: Mapping[str, str] | None = None
        self._running: set[Process] = set()
        self.blocked_threads: set[threading.Thread] = set()

    @contextlib.contextmanager
    def running(self, process: Process) -> Iterator[None]:
        """A block in which `end` reaches the process, and after which it is gone."""
        with process:
            self._running.add(process)
            try:
                yield
            finally:
                self._running.discard(process)

    def end(self) -> None:
        for process in list(self._running):
            process.end()

    def prepare(
        self,
        folder: TempDir,
        argv: Sequence[StrPath],
        env: Mapping[str, str],
        cwd: StrPath | None,
        policy: Policy | None,
    ) -> Launch:
        """Work out the program, its environment and its access rules. `policy` is `None` if there is no sandbox."""
        directory = resolve(folder.work, cwd) if cwd else folder.work
        if cwd and not (directory.is_relative_to(folder.work) and directory.is_dir()):
            raise WorkspaceError(f"{cwd} is not a folder in the workspace, so nothing can run there.")
        added = {name: _native(value) for name, value in env.items()}
        variables = {**self._environment(folder), "PWD": str(directory), **added}
        words = [_native(word) for word in argv]
        program = shutil.which(
            os.path.join(directory, words[0]) if os.sep in words[0] else words[0], path=variables["PATH"]
        )
        if not program:
            raise WorkspaceError(
                f'The program "{argv[0]}" is missing or not executable. Install it, or add it to PATH.'
            )
        rules = policy.rules(folder, self._allowed) if policy else {}
        rules = with_toolchain(rules, program, added.get("PATH", search_path()))
        return Launch(words, variables, directory, rules, folder.temp, program)

    def _environment(self, folder: TempDir) -> dict[str, str]:
        variables = program_environment(folder, self._allowed)
        if self._for_packages is None:
            try:
                self._for_packages = set_up_packages(folder, variables)
            except OSError as error:
                raise WorkspaceError(f"The workspace's home can't be set up: {error}. Check TMPDIR.") from None
        return {**variables, **self._for_packages}


def _native(word: StrPath) -> str:
    return to_native(word) if isinstance(word, str) else on_disk(word)
