"""What a program in a workspace may read and write."""

import contextlib
import functools
import os
import stat
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.reading import layout
from skilleval.reading.layout import AGENT_FOLDERS, ENVIRONMENT_MARKS, MEMORY_FILES, stores_near
from skilleval.reading.paths import real_path
from skilleval.workspace.hidden import HiddenPaths, expand_hidden
from skilleval.workspace.sandbox.base import Access, Rules
from skilleval.workspace.search import Found, copies_of, search
from skilleval.workspace.secret_files import PRIVATE_AT_HOME
from skilleval.workspace.skills.sources import SourceCache
from skilleval.workspace.tempdir import TempDir

_PRIVATE_ON_THE_MACHINE = (
    "/run/user",
    "/run/secrets",
    "/run/docker.sock",
    "/var/run/docker.sock",
    "/run/podman",
    "/run/containerd",
    "/run/dbus",
)
_SETTINGS_MOVED_BY = (
    *("CLAUDE_CONFIG_DIR", "ANTHROPIC_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME"),
    *("PIP_CONFIG_FILE", "NPM_CONFIG_USERCONFIG", "UV_CONFIG_FILE", "PGPASSFILE", "NETRC"),
)
_MOST_SHARED_FILES = 50  # in one folder that is not hidden as a whole, since each takes a mount


class Policy:
    """The rules for workspaces that hide the same paths. The author's repositories are searched once, for all of them.

    Attributes:
        hidden: The hidden paths, and each other way to the same text: copies, other worktrees and shared files.
    """

    def __init__(self, hidden: HiddenPaths, cache: SourceCache) -> None:
        def found_in(root: Path, top_only: bool = False) -> Found:
            return cache.once(("search", root, top_only), lambda: search(root, top_only=top_only))

        skills = set(map(Path, hidden.skills))
        checkouts = {project: layout.worktrees(project) for project in filter(None, _repositories(hidden.all).values())}
        # Outside a repository, the folder around a lone skill may be a whole home or temp folder.
        loose = {layout.project(skill) for skill in skills if "skills" in skill.parts[-4:-1]}
        roots = {*checkouts, *loose, *(other for others in checkouts.values() for other in others)}
        searched = [found_in(root) for root in roots]
        copies = [copy for found in searched for copy in copies_of(skills, found)]
        own = [*hidden.all, *(file for skill in skills for file in _instructions_outside(skill, hidden, cache))]
        mirrored = [
            other / path.relative_to(project)
            for project, others in checkouts.items()
            for other in others
            for path in own
            if path.is_relative_to(project)
        ]
        elsewhere = (path for path in mirrored if not any(project.is_relative_to(path) for project in checkouts))
        self.hidden = frozenset((*own, *expand_hidden(copies), *_existing(elsewhere)))
        self._repositories = _repositories(self.hidden)
        self._skills = {name for found in searched for name in found.skills}
        searched.append(found_in(real_path(os.path.expanduser("~")), top_only=True))
        with contextlib.suppress(OSError):
            searched.append(found_in(layout.repository(Path.cwd()) or Path.cwd()))
        self._secrets = {path for found in searched for path in found.secrets}

    def has_skill(self, name: str) -> bool:
        """Whether a skill of this name lies in one of the author's repositories."""
        return name in self._skills

    def hides(self, path: Path) -> bool:
        """Whether a path is or lies in one of the hidden paths or files of secrets."""
        return any(each in self.hidden or each in self._secrets for each in (path, *path.parents))

    def rules(self, folder: TempDir, allowed: Sequence[Path]) -> Rules:
        """The rules for a program that starts now. Where two name the same path, the later one here wins."""
        repositories = self._repositories
        projects = {project for project in repositories.values() if project}
        search_starts = (start for start in _store_search_starts(repositories) if start not in self.hidden)
        stores = stores_near(set(search_starts), folder.root.parent)
        # No checkout begins between a hidden path and its repository, so the search for history can start there.
        starts = {*(repository or start for start, repository in repositories.items()), *stores}
        history = {git for start in starts for git in layout.git_folders(start)}
        private = (path for path in _existing(_private(folder, projects)) if not _is_named_env(path))
        return {
            **dict.fromkeys((*private, *_existing(self._secrets)), Access.HIDDEN),
            **dict.fromkeys(_existing(allowed), Access.WRITE),
            **dict.fromkeys(_existing(history), Access.HIDDEN),
            **dict.fromkeys((path for path in (*self.hidden, *stores) if _can_have_rule(path)), Access.HIDDEN),
            folder.root.parent: Access.HIDDEN,
            **dict.fromkeys(_existing([folder.skills]), Access.WRITE),
            **dict.fromkeys((folder.work, folder.home, folder.temp, *folder.user_folders), Access.WRITE),
        }


def policy_for(hidden: HiddenPaths, cache: SourceCache) -> Policy:
    return cache.once((Policy, hidden), lambda: Policy(hidden, cache))


def _repositories(hidden: Iterable[Path]) -> dict[Path, Path | None]:
    """The repository of each folder that is or holds a hidden path."""
    folders = {path if os.path.isdir(path) else path.parent for path in hidden if os.path.lexists(path.parent)}
    # The search for history goes upwards, so a folder above another needs none of its own.
    above = {parent for folder in {folder.parent for folder in folders} for parent in (folder, *folder.parents)}
    return {start: layout.repository(start) for start in folders - above}


def _instructions_outside(skill: Path, hidden: HiddenPaths, cache: SourceCache) -> Iterator[Path]:
    """The Markdown files that a skill shares with others. Scripts stay readable: the agent itself may be among them."""
    with contextlib.suppress(OSError, WorkspaceError):
        source = cache.skill(skill, hidden.answers)
        for route, tree in source.outside():
            files = [str(entry.source) for entry in tree.listing if stat.S_ISREG(entry.mode)]
            documents = [Path(file) for file in files if file.endswith(".md") and "/node_modules/" not in file]
            is_all = len(documents) == len(files)
            yield from [source.shared[route][0]] if is_all else documents[:_MOST_SHARED_FILES]


def _store_search_starts(repositories: Mapping[Path, Path | None]) -> Iterator[Path]:
    """Where to look for stores: the working directory, and each folder from a hidden path up to its repository."""
    with contextlib.suppress(OSError):
        yield Path.cwd()
    for start, repository in repositories.items():
        yield start
        yield from start.parents[: len(start.parts) - len(repository.parts)] if repository else ()


def _private(folder: TempDir, projects: Iterable[Path]) -> Iterator[str | Path]:
    """The paths that may hold the user's keys, settings or instructions for agents."""
    home = os.path.expanduser("~")
    yield from (f"{home}/{name}" for name in (*PRIVATE_AT_HOME, ".env"))
    yield from _PRIVATE_ON_THE_MACHINE
    yield from (os.environ[name] for name in _SETTINGS_MOVED_BY if os.environ.get(name))
    yield from _instructions_above(folder.root.parent)
    for project in projects:
        yield from (f"{project}/{name}" for name in (*AGENT_FOLDERS, ".env"))
    yield ".env"


@functools.lru_cache(16)
def _instructions_above(workspaces: Path) -> list[str]:
    return [f"{parent}/{name}" for parent in workspaces.parents for name in (*AGENT_FOLDERS, *MEMORY_FILES)]


def _is_named_env(path: Path) -> bool:
    """Whether this is a virtual environment called `.env`, and not a file of secrets."""
    return path.name == ".env" and layout.is_environment(path)


def _existing(paths: Iterable[str | Path]) -> list[Path]:
    return [target for path in paths if os.access(path, os.F_OK) and _can_have_rule(target := real_path(path))]


def _can_have_rule(path: Path) -> bool:
    # A history file is often a link to /dev/null, which must stay usable.
    return os.access(path, os.F_OK) and not (str(path).startswith("/dev/") and path.is_char_device())


def with_toolchain(rules: Rules, program: str, search_path: str) -> Rules:
    """Add rules that keep the program, and the environments on its `PATH`, readable inside a hidden folder."""
    hidden = tuple(f"{path}/" for path, access in rules.items() if access is Access.HIDDEN)
    if not hidden:
        return rules
    writable = tuple(f"{path}/" for path, access in rules.items() if access is Access.WRITE)
    needed = [*_pythons(), *_environments(search_path)]
    # A link that the agent left in its workspace must not make its target readable.
    if not program.startswith(writable):
        target = os.path.realpath(program)
        packages, found, _ = target.partition("/node_modules/")
        needed += [f"{packages}/node_modules" if found else target, *_environments(os.path.dirname(program))]
    opened = [Path(path) for path in needed if path.startswith(hidden) and not f"{path}/".startswith(writable)]
    return {**dict.fromkeys(opened, Access.READ), **rules}


@functools.cache
def _pythons() -> tuple[str, ...]:
    return os.path.realpath(sys.prefix), os.path.realpath(sys.base_prefix)


def _environments(search_path: str) -> Iterator[str]:
    for parent in {os.path.dirname(entry.rstrip("/")) for entry in search_path.split(os.pathsep)}:
        if parent.endswith("/node_modules") or any(
            os.access(f"{parent}/{mark}", os.F_OK) for mark in ENVIRONMENT_MARKS
        ):
            yield os.path.realpath(parent)
