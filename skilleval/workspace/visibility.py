"""What a program in a workspace may read and write."""

import os
import shutil
import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from skilleval.reading import layout
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.folder import Folder
from skilleval.workspace.sandbox.rules import Access, Rules

AGENT_FOLDERS = (".claude", ".agents", ".codex", ".gemini")
MEMORY_FILES = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", "AGENTS.override.md", "GEMINI.md")

_PRIVATE_AT_HOME = (
    *AGENT_FOLDERS,
    *(".claude.json", ".copilot", ".cursor", ".config/anthropic", ".config/opencode", ".config/gh", ".config/gcloud"),
    *(".ssh", ".gnupg", ".aws", ".azure", ".kube", ".docker", ".netrc", ".git-credentials", ".npmrc", ".pypirc"),
    *(".cargo/credentials.toml", ".cache/huggingface/token", ".local/share/keyrings", "Library/Keychains", ".env"),
    *(".bashrc", ".bash_profile", ".profile", ".zshrc", ".zshenv", ".zprofile", ".config/fish"),
    *(".bash_history", ".zsh_history", ".python_history", ".ipython"),
)
_PRIVATE_ON_THE_MACHINE = (
    "/run/user",
    "/run/secrets",
    "/run/docker.sock",
    "/run/podman",
    "/run/containerd",
    "/run/dbus",
)
_SETTINGS_MOVED_BY = ("CLAUDE_CONFIG_DIR", "ANTHROPIC_CONFIG_DIR", "CODEX_HOME", "GEMINI_CLI_HOME")


def real(path: str | Path) -> Path:
    return Path(os.path.realpath(path))


def answers_around(paths: Iterable[Path]) -> frozenset[Path]:
    """The eval files and skills themselves, and the folders that are known to hold more of the same."""
    answers = set()
    for path in map(real, paths):
        answers.add(path)
        if skill_file(path):
            answers.add(path.with_name(f"{path.name}-workspace") if path.name else path)  # skill-creator's results
            if path.parent.name == "skills":
                answers.add(path.parent.parent / "evals")
        elif folder := layout.eval_folder(path):
            answers.add(folder)
    return frozenset(map(real, answers))


def standing_rules(folder: Folder, answers: Iterable[Path], allowed: Sequence[Path]) -> Rules:
    """The rules for every program of one workspace. Where two name the same path, the later one here wins."""
    answers = list(answers)
    history = {git for answer in answers for git in layout.git_folders(answer)}
    return {
        **dict.fromkeys(_existing(_private(folder, answers)), Access.HIDDEN),
        **dict.fromkeys(_existing(allowed), Access.WRITE),
        **dict.fromkeys(_existing([*answers, *history]), Access.HIDDEN),
        folder.root.parent: Access.HIDDEN,
        **dict.fromkeys(_existing([folder.skills]), Access.READ),
        **dict.fromkeys((folder.work, folder.home, folder.temp), Access.WRITE),
    }


def _private(folder: Folder, answers: Sequence[Path]) -> Iterator[str | Path]:
    home = os.path.expanduser("~")
    yield from (f"{home}/{name}" for name in _PRIVATE_AT_HOME)
    yield from _PRIVATE_ON_THE_MACHINE
    yield from (os.environ[name] for name in _SETTINGS_MOVED_BY if os.environ.get(name))
    for parent in folder.root.parent.parents:
        yield from (f"{parent}/{name}" for name in (*AGENT_FOLDERS, *MEMORY_FILES))
    for project in {layout.repository(answer) for answer in answers} - {None}:
        yield from (f"{project}/{name}" for name in (*AGENT_FOLDERS, ".env"))
    yield ".env"


def _existing(paths: Iterable[str | Path]) -> list[Path]:
    # A history file is often a link to /dev/null, which must stay usable.
    return [found for path in paths if os.path.exists(path) and (found := real(path)).parts[1:2] != ("dev",)]


def with_toolchain(rules: Rules, program: str, environment: Mapping[str, str]) -> Rules:
    """`rules` with the program, and the environments on its `PATH`, readable even inside a hidden folder."""
    needed = [real(sys.prefix), real(sys.base_prefix)]
    entries = [*environment["PATH"].split(os.pathsep)]
    if found := shutil.which(program, path=environment["PATH"]):
        entries.append(os.path.dirname(found))
        target = real(found)
        needed.append(next((p for p in reversed(target.parents) if p.name == "node_modules"), target))
    hidden = tuple(f"{path}/" for path, access in rules.items() if access is Access.HIDDEN)
    for entry in entries:
        parent = Path(entry).parent
        if os.path.realpath(entry).startswith(hidden) and (
            layout.is_environment(parent) or parent.name == "node_modules"
        ):
            needed.append(real(parent))
    writable = [path for path, access in rules.items() if access is Access.WRITE]
    opened = [p for p in needed if str(p).startswith(hidden) and not any(p.is_relative_to(w) for w in writable)]
    return {**dict.fromkeys(opened, Access.READ), **rules}
