"""From a caller's command to what a back end starts. Every mistake in it is found before anything runs."""

import os
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from skilleval.core.errors import ArgumentError, WorkspaceError
from skilleval.core.validators import StrPath
from skilleval.workspace import contents, visibility
from skilleval.workspace.environment import environment
from skilleval.workspace.folder import Folder
from skilleval.workspace.sandbox.launch import Launch


def require_command(argv: Sequence[StrPath], env: Mapping[str, str], timeout: float | None, input: object) -> None:
    if isinstance(argv, str | bytes | os.PathLike) or not argv:
        raise ArgumentError(f'argv is a list of words. For a shell command write ["sh", "-c", {argv!r}].')
    for number, word in enumerate(argv):
        if not _is_word(word):
            raise ArgumentError(f"argv[{number}] must be a path or text without NUL characters.")
    for name, value in env.items():
        if not (isinstance(name, str) and name and "=" not in name and _is_word(name) and _is_word(value)):
            raise ArgumentError(f'env[{name!r}] needs a name without "=", and text without NUL characters.')
    if timeout is not None and not (isinstance(timeout, int | float) and timeout == timeout):  # NaN would never come
        raise ArgumentError(f"timeout must be a number of seconds, not {timeout!r}.")
    if not isinstance(input, str | bytes | None):
        raise ArgumentError(f"input must be text or bytes, not {type(input).__name__}.")


def _is_word(word: object) -> bool:
    return isinstance(word, str | os.PathLike) and "\0" not in os.fspath(word)


def prepare(
    argv: Sequence[StrPath],
    env: Mapping[str, str],
    cwd: StrPath | None,
    folder: Folder,
    answers: Collection[Path] | None,
    allowed: Sequence[Path],
    copies: Collection[Path],
) -> Launch:
    """`answers` is `None` where there is no sandbox to hide them."""
    directory = folder.work
    if cwd:
        directory = contents.resolve(folder.work, cwd)
        if not (directory.is_relative_to(folder.work) and directory.is_dir()):
            raise WorkspaceError(f"{cwd} is not a folder in the workspace, so nothing can run there.")
    added = {name: _for_the_system(value) for name, value in env.items()}
    variables = {**environment(folder, allowed), "PWD": str(directory), **added}
    words = [_for_the_system(word) for word in argv]
    program = shutil.which(
        os.path.join(directory, words[0]) if os.sep in words[0] else words[0], path=variables["PATH"]
    )
    if not program:
        raise WorkspaceError(f'The program "{argv[0]}" is missing or not executable. Install it, or add it to PATH.')
    rules = {} if answers is None else visibility.standing_rules(folder, answers, allowed, copies)
    rules = visibility.with_toolchain(rules, program, variables["PATH"])
    return Launch(words, variables, directory, rules, folder.temp, program)


def _for_the_system(word: StrPath) -> str:
    return contents.native(word) if isinstance(word, str) else contents.on_disk(word)
