"""Checking out a case's `Repository` in a workspace.

Git only ever runs in the sandbox, through the shell scripts below. All values reach those as arguments.
"""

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
from skilleval.reading.layout import AGENT_FOLDERS, stores_near
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.hidden import expand_hidden
from skilleval.workspace.scripts import private_folder
from skilleval.workspace.search import copies_of, search
from skilleval.workspace.tempdir import remove_tree

GIT_TIMEOUT = 600
GIT_ENV = {"GIT_CONFIG_NOSYSTEM": "1", "GIT_TERMINAL_PROMPT": "0", "GIT_LITERAL_PATHSPECS": "1"}
_COMMIT = re.compile(r"[0-9a-f]{40}")
_LOGIN = re.compile(r"(?<=://)[^/@\s]+@")
_ARCHIVES_LOCK = threading.Lock()

# Git distrusts another user's repository for fear of its configuration, which the sandbox confines.
_TRUST = "git config --global safe.directory '*'\n"

# SOURCE REF: prints what the name stands for now.
_LOOK_UP = _TRUST + 'git ls-remote -- "$1" "$2"'

# SOURCE REF ANCESTOR DEPTH: makes the repository `all`, with the commit as the branch `wanted`.
_FETCH = f"""{_TRUST}
git init -q --template= all
cd all
if git fetch -q --no-tags --update-shallow $4 -- "$1" "$2"; then
    start=FETCH_HEAD
else  # A short id can't be asked for, and some servers give out no commit by its id.
    git fetch -q --update-shallow -- "$1" '+refs/heads/*:refs/remotes/origin/*' '+refs/tags/*:refs/tags/*'
    start=$2
fi
git update-ref refs/heads/wanted "$(git rev-parse --verify "$start~$3^{{commit}}")"
git update-ref refs/heads/fetched wanted
"""

# PROJECT NAME: prints something if the project has the first or last commit, or a remote of that name.
_IS_SAME_PROJECT = """
for commit in $(git -C all rev-parse fetched) $(git -C all rev-list --max-parents=0 fetched); do
    if GIT_NO_LAZY_FETCH=1 git -C "$1" -c protocol.allow=never cat-file -e "$commit"; then echo same; fi
done
git -C "$1" remote -v | while read -r _ url _; do
    case ${url%/} in *[/:]"$2" | *[/:]"$2".git) echo same ;; esac
done
"""

# PATHS: replaces `wanted` by one commit without them and without a history, in which they may have had other names.
_LEAVE_OUT = """
cd all
git read-tree wanted
git rm -qrf --cached --ignore-unmatch -- "$@"
GIT_COMMITTER_DATE=$(git log -1 --format=%cI wanted --)
export GIT_COMMITTER_DATE GIT_AUTHOR_DATE="$GIT_COMMITTER_DATE"
git update-ref refs/heads/wanted "$(git commit-tree -m 'Initial commit' "$(git write-tree)")"
"""

# DEPTH: makes git.tar. A second fetch brings only what the commit reaches, so no later commit is in it.
_PACK = """
git init -q --template= only
cd only
git -c fetch.unpackLimit=1 -c gc.auto=0 -c maintenance.auto=false \
    fetch -q --no-tags --update-shallow $1 -- "$PWD/../all" refs/heads/wanted
git symbolic-ref HEAD refs/heads/main
git update-ref HEAD FETCH_HEAD
rm .git/FETCH_HEAD
mkdir -p .git/info .git/hooks
: > .git/info/exclude
tar -cf ../git.tar .git
"""

# ARCHIVE FOLDER SPARSE...: files that are there already stay as they are.
CHECK_OUT = """
mkdir -p "$2"
cd "$2"
if [ -e .git ]; then echo "there is a repository at $2 already" >&2; exit 1; fi
tar -xf "$1"
shift 2
git read-tree HEAD
git ls-files -z --deleted | git checkout-index -z --stdin -u
if [ $# -gt 0 ]; then git sparse-checkout init --cone; git sparse-checkout set -- "$@"; fi
"""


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
    """Check out the repository. A commit is fetched once in a process, but a branch or tag is looked up every time."""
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
    """Fetch the commit, without the author's hidden files, or take it from the cache."""
    if isinstance(repository.source, Path) and not repository.source.exists():
        raise SetupError(f"The repository {repository.source} does not exist. Correct its path.")
    source, ref = repository.source, repository.ref
    hidden = _hidden_by_project(repository, workspace)
    with _scratch(workspace) as scratch:
        version = "" if _COMMIT.fullmatch(ref) else _run_git(_LOOK_UP, [source, ref], repository, scratch)
        with _ARCHIVES_LOCK:
            archive = _archive(source, ref, version, repository.ancestor, repository.depth, tuple(hidden.items()))
        with archive.lock:
            if archive.file is None:
                _build(repository, hidden, scratch)
                archive.fill(scratch.path / "git.tar")
    return archive


def _scratch(workspace: WorkspaceView) -> AbstractContextManager[WorkspaceView]:
    """Make a second workspace, which can read the source and which the agent never sees."""
    make = cast("Callable[..., AbstractContextManager[WorkspaceView]]", type(workspace))
    return make(sandbox=workspace.sandbox, cancel=workspace.cancel)


def _build(repository: Repository, hidden: dict[Path, tuple[str, ...]], scratch: WorkspaceView) -> None:
    depth = f"--depth={repository.depth + repository.ancestor}" if repository.depth else ""
    _run_git(_FETCH, [repository.source, repository.ref, str(repository.ancestor), depth], repository, scratch)
    for project, paths in hidden.items():
        if _is_copy_of(project, repository, scratch):
            if "." in paths:
                raise SetupError(
                    f"The repository {project} is itself the skill or its evals. Name another, or use files."
                )
            _run_git(_LEAVE_OUT, list(paths), repository, scratch)
    _run_git(_PACK, [f"--depth={repository.depth}" if repository.depth else ""], repository, scratch)


def _is_copy_of(project: Path, repository: Repository, scratch: WorkspaceView) -> bool:
    source = repository.source
    if isinstance(source, Path) and real_path(source) in (project, project / ".git"):
        return True
    # One project has many URLs, which end alike.
    name = "/".join(re.split("[/:]", str(source).rstrip("/").removesuffix(".git"))[-2:])
    return bool(_run_git(_IS_SAME_PROJECT, [project, name], repository, scratch))


def _hidden_by_project(repository: Repository, workspace: WorkspaceView) -> dict[Path, tuple[str, ...]]:
    """For each of the author's repositories, the relative paths in it that the agent must not read."""
    skills = {skill.path for skill in workspace.skills}
    hidden = expand_hidden(path for path in workspace.hide if path != repository.source or path in skills)
    projects = {project for path in hidden if (project := layout.repository(path))}
    found = {}
    for project in sorted(projects):
        inside = {path for path in hidden if path.is_relative_to(project)}
        if skills := set(filter(skill_file, inside)):
            inside |= {path for path in expand_hidden(copies_of(skills, search(project))) if project in path.parents}
        homes = {project, *(folder for path in inside for folder in path.parents if folder.is_relative_to(project))}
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
