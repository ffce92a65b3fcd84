"""Carrying out a case's set-up."""

import os
import re
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import lru_cache
from pathlib import Path
from typing import IO, cast

from skilleval.core import validators
from skilleval.core.errors import ArgumentError, SandboxError, SetupError, WorkspaceError
from skilleval.core.protocols import WorkspaceView
from skilleval.core.secrets import redact
from skilleval.core.setup import Hook, Repository, Step, format_command
from skilleval.core.text import clean, excerpt
from skilleval.reading import layout
from skilleval.reading.layout import stores_near
from skilleval.reading.paths import real_path
from skilleval.workspace.git import CHECK_OUT, FETCH, IS_SAME_PROJECT, LEAVE_OUT, LOOK_UP, PACK
from skilleval.workspace.hidden import expand_hidden
from skilleval.workspace.sandbox.policy import AGENT_FOLDERS
from skilleval.workspace.scripts import private_folder, run_script
from skilleval.workspace.tempdir import remove_tree


def set_up(workspace: WorkspaceView, steps: Iterable[Step]) -> None:
    for step in steps:
        if isinstance(step, Hook):
            _run_hook(step, workspace)
        elif isinstance(step, Repository):
            check_out(step, workspace)
        else:
            raise SetupError(f"{step!r} is no step of a set-up. Use Hook(command) or Repository(source).")


def _run_hook(hook: Hook, workspace: WorkspaceView) -> None:
    title = f"The hook {excerpt(redact(format_command(hook.run), workspace.secrets), 80)}"
    given = hook.input and hook.input.replace("{{workspace_path}}", str(workspace.path))
    try:
        ran = run_script(
            workspace, hook.run, folder=hook.folder, cwd=hook.cwd, env=hook.env, input=given, timeout=hook.timeout
        )
    except SandboxError:
        raise
    except (WorkspaceError, ArgumentError) as error:
        raise SetupError(f"{title} could not start. {error}") from None
    if ran.timed_out or ran.returncode:
        how = f"took more than {hook.timeout:g} s" if ran.timed_out else f"exited with {ran.returncode}"
        said = redact(clean(ran.stderr.strip() or ran.stdout), workspace.secrets)
        raise SetupError(f"{title} {how}, and said {excerpt(said, 1000)}")


# MERGED FROM workspace.repositories: Checking a repository out in a workspace. Git only ever runs in a sandbox.


GIT_TIMEOUT = 600
GIT_ENV = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}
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
    private = private_folder(workspace)
    try:
        fetch_archive(repository, workspace).copy_to(private / "git.tar")
        sparse = map(validators.workspace_path, repository.sparse)
        _run_git(CHECK_OUT, [private / "git.tar", f"./{repository.path}", *sparse], repository, workspace)
    except OSError as error:
        raise SetupError(f"A repository can't be copied: {error}. Free some space, or set TMPDIR.") from None
    finally:
        remove_tree(private)


def fetch_archive(repository: Repository, workspace: WorkspaceView) -> _Archive:
    if isinstance(repository.source, Path) and not repository.source.exists():
        raise SetupError(f"The repository {repository.source} does not exist. Correct its path.")
    source, ref = repository.source, repository.ref
    answers = _answers_by_project(repository, workspace)
    with _scratch(workspace) as scratch:
        version = "" if _COMMIT.fullmatch(ref) else _run_git(LOOK_UP, [source, ref], repository, scratch)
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
    _run_git(FETCH, [repository.source, repository.ref, str(repository.ancestor), depth], repository, scratch)
    for project, places in answers.items():
        if _is_copy_of(project, repository, scratch):
            if "." in places:
                raise SetupError(
                    f"The repository {project} is itself the skill or its evals. Name another, or use files."
                )
            _run_git(LEAVE_OUT, list(places), repository, scratch)
    _run_git(PACK, [f"--depth={repository.depth}" if repository.depth else ""], repository, scratch)


def _is_copy_of(project: Path, repository: Repository, scratch: WorkspaceView) -> bool:
    source = repository.source
    if isinstance(source, Path) and real_path(source) in (project, project / ".git"):
        return True
    # One project has many URLs, which end alike.
    name = "/".join(re.split("[/:]", str(source).rstrip("/").removesuffix(".git"))[-2:])
    return bool(_run_git(IS_SAME_PROJECT, [project, name], repository, scratch))


def _answers_by_project(repository: Repository, workspace: WorkspaceView) -> dict[Path, tuple[str, ...]]:
    """The places, in each of the author's repositories, of what the agent must not read."""
    skills = {skill.path for skill in workspace.skills}
    answers = expand_hidden(path for path in workspace.hide if path != repository.source or path in skills)
    projects = {project for answer in answers if (project := layout.repository(answer))}
    found = {}
    for project in sorted(projects):
        inside = {answer for answer in answers if answer.is_relative_to(project)}
        homes = {project, *(folder for answer in inside for folder in answer.parents if folder.is_relative_to(project))}
        stores = [store for store in stores_near(homes, workspace.path.parent.parent) if store.is_relative_to(project)]
        found[project] = (*sorted(path.relative_to(project).as_posix() for path in {*inside, *stores}), *AGENT_FOLDERS)
    return found


def _run_git(script: str, arguments: list[str | Path], repository: Repository, workspace: WorkspaceView) -> str:
    ran = workspace.run(["sh", "-ec", script, "sh", *arguments], timeout=GIT_TIMEOUT, env=GIT_ENV)
    if ran.timed_out or ran.returncode:
        said = excerpt(_LOGIN.sub("", redact(clean(ran.stderr), workspace.secrets)), 1000)
        raise SetupError(
            f"The repository {_LOGIN.sub('', str(repository.source))} can't be checked out at {repository.ref}: "
            f"{f'it took more than {GIT_TIMEOUT} s' if ran.timed_out else f'git said {said}'}. "
            "Check the source and the ref. One that needs a login must be cloned first, and named by its path."
        )
    return ran.stdout
