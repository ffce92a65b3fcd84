"""Checking a repository out in a workspace. Git only ever runs in a sandbox."""

import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import lru_cache
from pathlib import Path
from typing import IO, cast

from skilleval.core import validators
from skilleval.core.errors import SetupError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.secrets import redact
from skilleval.core.setup import Repository
from skilleval.core.text import clean, excerpt
from skilleval.reading import layout
from skilleval.workspace import git_scripts
from skilleval.workspace.contents import real
from skilleval.workspace.folder import remove_tree
from skilleval.workspace.scripts import private_folder
from skilleval.workspace.stores import stores_near
from skilleval.workspace.visibility import AGENT_FOLDERS, answers_around

_TIMEOUT = 600
_COMMIT = re.compile(r"[0-9a-f]{40}")
_LOGIN = re.compile(r"(?<=://)[^/@\s]+@")
_FINDING_ARCHIVE = threading.Lock()


class _Archive:
    """A `.git` folder as a tar file without a name, which no agent can find and no crash leaves behind."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.file: IO[bytes] | None = None

    def fill(self, source: Path) -> None:
        file = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the archive)
        weakref.finalize(self, file.close)
        with source.open("rb") as original:
            shutil.copyfileobj(original, file)
        file.flush()
        self.file = file

    def copy_to(self, target: Path) -> None:
        assert self.file is not None
        with target.open("wb") as copy:
            # By position, since threads and forked workers share the file's own.
            while chunk := os.pread(self.file.fileno(), 1 << 20, copy.tell()):
                copy.write(chunk)


@lru_cache(maxsize=16)
def _archive(*_key: object) -> _Archive:
    return _Archive()


def check_out(repository: Repository, workspace: WorkspaceView) -> None:
    """A commit is fetched once in a process. A name is looked up every time, since it may have moved."""
    if isinstance(repository.source, Path) and not repository.source.exists():
        raise SetupError(f"The repository {repository.source} does not exist. Correct its path.")
    private = private_folder(workspace)
    try:
        _fetched(repository, workspace).copy_to(private / "git.tar")
        sparse = map(validators.workspace_path, repository.sparse)
        _run(git_scripts.CHECK_OUT, [private / "git.tar", f"./{repository.path}", *sparse], repository, workspace)
    except OSError as error:
        raise SetupError(f"A repository can't be copied: {error}. Free some space, or set TMPDIR.") from None
    finally:
        remove_tree(private)


def _fetched(repository: Repository, workspace: WorkspaceView) -> _Archive:
    source, ref = repository.source, repository.ref
    answers = _answers_by_project(repository, workspace)
    with _scratch(workspace) as scratch:
        version = "" if _COMMIT.fullmatch(ref) else _run(git_scripts.LOOK_UP, [source, ref], repository, scratch)
        with _FINDING_ARCHIVE:
            archive = _archive(source, ref, version, repository.ancestor, repository.depth, tuple(answers.items()))
        with archive.lock:
            if archive.file is None:
                _build(repository, answers, scratch)
                archive.fill(scratch.path / "git.tar")
    return archive


def _scratch(workspace: WorkspaceView) -> AbstractContextManager[WorkspaceView]:
    """Another workspace, from which the source is not hidden, and which the agent never sees."""
    make = cast("Callable[..., AbstractContextManager[WorkspaceView]]", type(workspace))
    return make(sandbox=workspace.sandbox, cancel=workspace.cancel)


def _build(repository: Repository, answers: dict[Path, tuple[str, ...]], scratch: WorkspaceView) -> None:
    depth = f"--depth={repository.depth + repository.ancestor}" if repository.depth else ""
    _run(git_scripts.FETCH, [repository.source, repository.ref, str(repository.ancestor), depth], repository, scratch)
    for project, places in answers.items():
        if _is_copy_of(project, repository, scratch):
            if "." in places:
                raise SetupError(
                    f"The repository {project} is itself the skill or its evals. Name another, or use files."
                )
            _run(git_scripts.LEAVE_OUT, list(places), repository, scratch)
    _run(git_scripts.PACK, [f"--depth={repository.depth}" if repository.depth else ""], repository, scratch)


def _is_copy_of(project: Path, repository: Repository, scratch: WorkspaceView) -> bool:
    source = repository.source
    if isinstance(source, Path) and real(source) in (project, project / ".git"):
        return True
    # One project has many URLs, which end alike.
    name = "/".join(re.split("[/:]", str(source).rstrip("/").removesuffix(".git"))[-2:])
    return bool(_run(git_scripts.IS_SAME_PROJECT, [project, name], repository, scratch))


def _answers_by_project(repository: Repository, workspace: WorkspaceView) -> dict[Path, tuple[str, ...]]:
    """The places, in each of the author's repositories, of what the agent must not read."""
    skills = {skill.path for skill in workspace.skills}
    answers = answers_around(path for path in workspace.hide if path != repository.source or path in skills)
    projects = {project for answer in answers if (project := layout.repository(answer))}
    found = {}
    for project in sorted(projects):
        inside = {answer for answer in answers if answer.is_relative_to(project)}
        homes = {project, *(folder for answer in inside for folder in answer.parents if folder.is_relative_to(project))}
        stores = [store for store in stores_near(homes, workspace.path.parent.parent) if store.is_relative_to(project)]
        found[project] = (*sorted(path.relative_to(project).as_posix() for path in {*inside, *stores}), *AGENT_FOLDERS)
    return found


def _run(script: str, arguments: list[str | Path], repository: Repository, workspace: WorkspaceView) -> str:
    env = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}
    ran = workspace.run(["sh", "-ec", script, "sh", *arguments], timeout=_TIMEOUT, env=env)
    if ran.timed_out or ran.returncode:
        said = excerpt(_LOGIN.sub("", redact(clean(ran.stderr), workspace.secrets)), 1000)
        raise SetupError(
            f"The repository {_LOGIN.sub('', str(repository.source))} can't be checked out at {repository.ref}: "
            f"{f'it took more than {_TIMEOUT} s' if ran.timed_out else f'git said {said}'}. "
            "Check the source and the ref. One that needs a login must be cloned first, and named by its path."
        )
    return ran.stdout
