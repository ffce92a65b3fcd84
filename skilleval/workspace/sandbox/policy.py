"""What a program in a workspace may read and write."""

import contextlib
import functools
import os
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from skilleval.reading import layout
from skilleval.reading.layout import stores_near
from skilleval.reading.paths import real_path
from skilleval.workspace.sandbox.base import Access, Rules
from skilleval.workspace.tempdir import TempDir

AGENT_FOLDERS = (".claude", ".agents", ".codex", ".gemini")
MEMORY_FILES = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", "AGENTS.override.md", "GEMINI.md")

_PRIVATE_AT_HOME = (
    *AGENT_FOLDERS,
    *(".claude.json", ".copilot", ".cursor", ".config/anthropic", ".config/opencode", ".config/gh", ".config/gcloud"),
    *(".ssh", ".gnupg", ".aws", ".azure", ".kube", ".docker", ".netrc", ".git-credentials", ".npmrc", ".pypirc"),
    *(".cargo/credentials.toml", ".cache/huggingface/token", ".local/share/keyrings", "Library/Keychains", ".env"),
    *(".bashrc", ".bash_profile", ".profile", ".zshrc", ".zshenv", ".zprofile", ".config/fish"),
    *(".bash_history", ".zsh_history", ".python_history", ".ipython", ".bash_sessions", ".zsh_sessions"),
    *(".colima", ".orbstack/run", ".rd/docker.sock"),  # the sockets of container daemons on macOS
)
_PRIVATE_ON_THE_MACHINE = (
    "/run/user",
    "/run/secrets",
    "/run/docker.sock",
    "/var/run/docker.sock",
    "/run/podman",
    "/run/containerd",
    "/run/dbus",
)
_ENVIRONMENT = ("pyvenv.cfg", "conda-meta")
_SETTINGS_MOVED_BY = ("CLAUDE_CONFIG_DIR", "ANTHROPIC_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME")


def workspace_rules(folder: TempDir, hidden: Iterable[Path], allowed: Sequence[Path], copies: Iterable[Path]) -> Rules:
    """The rules for every program of one workspace. Where two name the same path, the later one here wins."""
    hidden = list(hidden)
    folders = {path if os.path.isdir(path) else path.parent for path in hidden}
    # The search for history goes upwards, so a folder above another needs none of its own.
    deepest = [a for a in folders if not any(str(b).startswith(f"{a}/") for b in folders)]
    repositories = {start: layout.repository(start) for start in deepest}
    projects = {project for project in repositories.values() if project}
    stores = stores_near(_store_search_starts(repositories), folder.root.parent)
    # No checkout begins between a hidden path and its repository, so the search for history can start there.
    starts = {*(repository or start for start, repository in repositories.items()), *stores}
    history = {git for start in starts for git in layout.git_folders(start)}
    return {
        **dict.fromkeys((p for p in _existing(_private(folder, projects)) if not _is_named_env(p)), Access.HIDDEN),
        **dict.fromkeys(_existing(allowed), Access.WRITE),
        **dict.fromkeys(_existing(history), Access.HIDDEN),
        **dict.fromkeys((path for path in (*hidden, *stores) if _can_have_rule(path)), Access.HIDDEN),
        folder.root.parent: Access.HIDDEN,
        **dict.fromkeys(_existing([folder.skills, *copies]), Access.READ),
        **dict.fromkeys((folder.work, folder.home, folder.temp, *folder.user_folders), Access.WRITE),
    }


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
    yield from (f"{home}/{name}" for name in _PRIVATE_AT_HOME)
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
        if parent.endswith("/node_modules") or any(os.access(f"{parent}/{mark}", os.F_OK) for mark in _ENVIRONMENT):
            yield os.path.realpath(parent)
