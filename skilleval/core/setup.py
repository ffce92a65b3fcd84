"""The steps that prepare a workspace, after its files are copied and before the agent starts."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from attrs import field, frozen

from skilleval.core import validators
from skilleval.core.errors import ArgumentError
from skilleval.core.validators import StrPath

CommandLine = str | Path | tuple[str | Path, ...]

_URL = re.compile(r"(?:https?|ssh|git)://\S+|\w[\w.-]*@[\w.-]+:\S+")
_REF = re.compile(r"[^\s\0:^~?*\[\\+-][^\s\0:^~?*\[\\]*")


def command_line(value: StrPath | Iterable[StrPath]) -> CommandLine:
    """Validate a shell command, a script or a list of words, and make every `Path` in it absolute."""
    if isinstance(value, os.PathLike):
        return _absolute(value)
    words = [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)
    if not (words and all(isinstance(word, str | os.PathLike) for word in words) and os.fspath(words[0]).strip()):
        raise ArgumentError(f"A command is text for the shell, a script's Path or a list of words, not {value!r}.")
    if any("\0" in os.fspath(word) for word in words):
        raise ArgumentError("A command can't hold a NUL character. Remove it.")
    return value if isinstance(value, str) else tuple(w if isinstance(w, str) else _absolute(w) for w in words)


def working_folder(value: StrPath | None) -> str | Path | None:
    """Convert a `cwd`. Text is a path in the workspace, and a `Path` is one of the author's folders."""
    return _absolute(value) if isinstance(value, os.PathLike) else validators.optional_workspace_path(value)


def authors_folder(value: StrPath | None) -> Path | None:
    return None if value is None else _absolute(value)


def variables(value: Mapping[str, str]) -> Mapping[str, str]:
    """Validate and copy a mapping of environment variables."""
    if not (isinstance(value, Mapping) and all(isinstance(text, str) for pair in value.items() for text in pair)):
        raise ArgumentError('env maps names to text: {"LEVEL": "2"}.')
    return dict(value)


def require_inside(cwd: str | Path | None, folder: Path | None) -> None:
    """Raise `ArgumentError` if `cwd` is a `Path` outside `folder`."""
    if isinstance(cwd, Path) and folder and not cwd.is_relative_to(folder):
        raise ArgumentError(f"cwd {cwd} is outside the folder {folder}. Name a folder that holds it.")


def format_command(command: CommandLine) -> str:
    """Format a command for messages. Paths are reduced to their names, so it reads the same on every machine."""
    words = command if isinstance(command, tuple) else (command,)
    return " ".join(word if isinstance(word, str) else word.name for word in words)


def _absolute(path: StrPath) -> Path:
    return Path(os.path.abspath(path))


@frozen
class Hook:
    """A program that prepares the workspace, in the sandbox. If it fails, the trial is an error.

    The author's files are hidden in the sandbox, so the program gets a copy of `folder` and of each `Path` among its
    words. The copies are removed before the agent starts. `{{workspace_path}}` is filled in within listed words, `env`
    and `input`.

    A plugin eval's `scaffold_script` is `Hook(["bash", script], folder=case_folder)`. AgentV's hook is
    `Hook(command, cwd=eval_folder, input=context_as_json, timeout=60)`.

    Args:
        run: A shell command, the `Path` of a script, or a list of words.
        folder: A folder of the author's that the program needs.
        cwd: Where it runs, by default in the workspace. Text is a path in the workspace. A `Path` is a folder within
            `folder`, and is copied itself if there is no `folder`.
        env: Environment variables to add.
        input: What it gets on standard input.
        timeout: The seconds after which it is ended.

    Raises:
        SkillEvalError: If a value is not valid, or `cwd` is outside the workspace or `folder`.
    """

    run: CommandLine = field(converter=command_line)
    folder: Path | None = field(default=None, converter=authors_folder, kw_only=True)
    cwd: str | Path | None = field(default=None, converter=working_folder, kw_only=True)
    env: Mapping[str, str] = field(factory=dict, converter=variables, kw_only=True, hash=False, repr=False)
    input: str | None = field(default=None, kw_only=True, repr=False)
    timeout: float = field(default=120, validator=validators.duration, kw_only=True)

    def __attrs_post_init__(self) -> None:
        require_inside(self.cwd, self.folder)


def _as_repository_source(value: StrPath) -> str | Path:
    if isinstance(value, str) and _URL.fullmatch(value):
        return value
    path = os.fspath(value).removeprefix("file://") if isinstance(value, str | os.PathLike) else ""
    if not path.strip() or re.match(r"[\w+.-]+(?:://|::)", path) or "\0" in path:
        raise ArgumentError(f"A repository is a folder, or an https, http, ssh or git URL, not {value!r}.")
    return _absolute(os.path.expanduser(path))


@frozen
class Repository:
    """A git repository to check out in the workspace, with no history after the chosen commit.

    A case's `files` replace those of the checkout. AgentV's `checkout.ref`, `commit` and `base_commit` are `ref`.

    Args:
        source: A local folder, or an https, http, ssh or git URL.
        ref: A commit, branch or tag.
        path: Where to check it out, relative to the workspace.
        ancestor: How many first parents to go back from `ref`.
        depth: How many commits of history to include. The default is all.
        sparse: The only folders to check out. The default is all.

    Raises:
        SkillEvalError: If a value is not valid, or a path leads out of the workspace.
    """

    source: str | Path = field(converter=_as_repository_source)
    ref: str = "HEAD"
    path: str = field(default=".", converter=validators.workspace_path, kw_only=True)
    ancestor: int = field(default=0, kw_only=True)
    depth: int | None = field(default=None, validator=validators.count, kw_only=True)
    sparse: tuple[str, ...] = field(default=(), converter=validators.words, kw_only=True)

    def __attrs_post_init__(self) -> None:
        validators.require_count("ancestor", self.ancestor, least=0)
        if not (isinstance(self.ref, str) and _REF.fullmatch(self.ref)):
            raise ArgumentError(f"ref names a commit, branch or tag, not {self.ref!r}. For a parent, set ancestor.")
        for folder in self.sparse:
            validators.workspace_path(folder)


Step = Hook | Repository
