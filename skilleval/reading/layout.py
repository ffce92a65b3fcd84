"""The layout of an author's repository: its root, its git folders, its eval files and its stores of results."""

import functools
import itertools
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from skilleval.reading.decoding import decode
from skilleval.reading.paths import has_settled

EVAL_FOLDERS = {"evals", "eval", "evaluations"}
EVAL_FILE = re.compile(r"(?:.*[._-])?(?:evals?|triggers?)(?:[._-].*)?\.(?:jsonc?|jsonl|ya?ml)", re.IGNORECASE)
SHIPPED = {"templates", "template", "assets", "references", "examples", "schemas", "scripts"}
ROOT_MARKS = (".git", ".claude-plugin", ".codex-plugin")
ENVIRONMENT_MARKS = ("pyvenv.cfg", "conda-meta")
STORE_MARKER = ".skilleval-store"
AGENT_FOLDERS = (".claude", ".agents", ".codex", ".gemini")
MEMORY_FILES = ("CLAUDE.md", "CLAUDE.local.md", "AGENTS.md", "AGENTS.override.md", "GEMINI.md")

_SUITE_KEY = re.compile(
    r"""(?:^|[{,-])\s*["']?(?:should[_-]?(?:not[_-]?)?(?:trigger|activate|fire)\w*|evals|test_?cases|cases|tests"""
    r"""|prompts?|quer(?:y|ies)|assert(?:ions)?|expect\w*|criteria|graders|rubrics?|positives?|negatives?)["']? ?:""",
    re.IGNORECASE | re.MULTILINE,
)
_DATA_FILE = re.compile(r".*\.(?:jsonc?|jsonl|ya?ml)", re.IGNORECASE)
_SAMPLE_BYTES = 64 * 1024
_STORE_SEARCH_DEPTH = 3
_MOST_FOLDERS = 500  # for each folder that the search starts from
_NOT_SEARCHED = {".git", "node_modules", "__pycache__", "site-packages"}


def repository(path: Path) -> Path | None:
    """The root of the git checkout that contains `path`. Without one, the outermost plugin or marketplace."""
    found = None
    for folder in (path, *path.parents):
        if os.path.exists(folder / ".git"):
            return folder
        if any(os.path.exists(folder / mark) for mark in ROOT_MARKS):
            found = folder
    return found


def is_repository(path: Path) -> bool:
    return any(os.path.exists(f"{path}/{mark}") for mark in ROOT_MARKS) and repository(path) == path


def git_folders(path: Path) -> Iterator[Path]:
    """Every git folder that may hold the history of `path`, including those of worktrees and submodules."""
    for folder in (path, *path.parents):
        yield from _own_git_folders(folder)


def _own_git_folders(folder: Path) -> Iterator[Path]:
    """The git folder of a checkout at `folder` and then, for a worktree, the one that it shares."""
    git = folder / ".git"
    if os.path.isdir(git):
        yield git
    elif os.path.isfile(git):
        own = folder / os.fsdecode(git.read_bytes()).removeprefix("gitdir:").strip()
        yield own
        if os.path.isfile(own / "commondir"):
            yield own / os.fsdecode((own / "commondir").read_bytes()).strip()


def worktrees(root: Path) -> list[Path]:
    """The other checkouts that share the history of the one at `root`: the main one, and those of `git worktree`."""
    if not (own := list(_own_git_folders(root))):
        return []
    common = Path(os.path.realpath(own[-1]))
    links = (file.parent / os.fsdecode(read_start(file, 4096).strip()) for file in common.glob("worktrees/*/gitdir"))
    checkouts = (Path(os.path.realpath(git.parent)) for git in (common, *links) if git.name == ".git")
    return [checkout for checkout in checkouts if checkout != root and os.path.isdir(checkout)]


def is_environment(folder: Path) -> bool:
    """Whether this is a Python virtual environment or a conda one."""
    return os.path.exists(folder / "pyvenv.cfg") or os.path.isdir(folder / "conda-meta")


def project(skill: Path) -> Path:
    """The folder that a skill's author works in: its repository, else the folder around `skills/`, else its parent."""
    return repository(skill) or next((p.parent for p in skill.parents[:3] if p.name == "skills"), skill.parent)


def is_suite_file(path: str) -> bool:
    """Whether a file has both the name and the keys of a suite. A `triggers.yaml` may just as well configure a job."""
    return bool(EVAL_FILE.fullmatch(os.path.basename(path))) and _has_suite_keys(path)


def holds_suite(folder: str, depth: int = 2) -> bool:
    """Whether a suite of any name lies in this folder, or up to `depth` levels below it."""
    try:
        with os.scandir(folder) as listing:
            entries = list(listing)
    except OSError:
        return False
    if {"prompt.md", "graders"} <= {entry.name for entry in entries}:
        return True
    return any(
        (depth > 0 and entry.name not in _NOT_SEARCHED and holds_suite(entry.path, depth - 1))
        if entry.is_dir(follow_symlinks=False)
        else bool(_DATA_FILE.fullmatch(entry.name)) and _has_suite_keys(entry.path)
        for entry in entries
    )


def _has_suite_keys(path: str) -> bool:
    return bool(_SUITE_KEY.search(decode(read_start(path, _SAMPLE_BYTES))[0]))


def read_start(path: str | Path, limit: int) -> bytes:
    """The first bytes of a regular file. Anything else, and a file that can't be read, counts as empty."""
    try:
        if not os.path.isfile(path):
            return b""
        with open(path, "rb") as file:
            return file.read(limit)
    except OSError:
        return b""


def eval_folder(source: Path) -> Path | None:
    """The `evals/` folder that an eval file lies in, directly or one level down, as in `evals/<skill>/`."""
    return next((folder for folder in source.parents[:2] if folder.name in EVAL_FOLDERS), None)


def is_store(folder: str | Path) -> bool:
    """Whether this folder is a store of results. Agents must not read one, since it holds the expected outputs."""
    return os.access(f"{folder}/{STORE_MARKER}", os.F_OK)


def leads_into_store(target: Path, start: Path) -> bool:
    """Whether a link in the folder `start` leads into a store that `start` is not in itself."""
    return any(is_store(folder) for folder in target.parents if not start.is_relative_to(folder))


def stores_near(starts: Iterable[Path], workspaces: Path) -> set[Path]:
    """Find the stores a few levels below `starts`. A store may appear at any time, so search again for each program."""
    listed: dict[str, list[str]] = {str(workspaces): []}
    near = {folder for start in starts for folder in itertools.islice(_below(str(start), listed), _MOST_FOLDERS)}
    return {Path(folder) for folder in near if is_store(folder)}


def _below(start: str, listed: dict[str, list[str]]) -> Iterator[str]:
    """Yield `start` and the folders below it, nearest first."""
    yield start
    level = [start]
    for _ in range(_STORE_SEARCH_DEPTH):
        parents, level = level, []
        for parent in parents:
            if parent not in listed:
                listed[parent] = _folders_in(parent)
            level += listed[parent]
            yield from listed[parent]


def _folders_in(parent: str) -> list[str]:
    try:
        status = os.stat(parent)
        folders, links = (_list if has_settled(status) else _list.__wrapped__)(
            parent, (status.st_ino, status.st_ctime_ns)
        )
    except OSError:
        return []
    # A store on another disk is reached by a link. Any other link could lead the search anywhere.
    return [*folders, *(os.path.realpath(link) for link in links if is_store(link))]


@functools.lru_cache(4096)
def _list(parent: str, _version: tuple[int, int]) -> tuple[list[str], list[str]]:
    """The folders and the links in `parent`."""
    with os.scandir(parent) as listing:
        entries = [entry for entry in listing if entry.name not in _NOT_SEARCHED]
    folders = sorted(entry.path for entry in entries if entry.is_dir(follow_symlinks=False))
    return folders, [entry.path for entry in entries if entry.is_symlink()]
