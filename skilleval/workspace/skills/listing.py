"""Listing what goes into the copy of a skill, a plugin or a shared file: all but suites, results and secrets."""

import os
import stat
import sys
from collections.abc import Iterator, Set
from pathlib import Path
from typing import NamedTuple

from skilleval.core.errors import WorkspaceError
from skilleval.reading import layout
from skilleval.reading.paths import real_path
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.secret_files import PRIVATE_AT_HOME, is_secret_file

MAIN = "/SKILL.md"

_GENERATED = {"__pycache__", ".DS_Store", ".pytest_cache", ".mypy_cache", ".ruff_cache"}


class Entry(NamedTuple):
    """A file, folder or link of a copy.

    `name` is added to the copy's path, so it is empty or begins with a slash. `source` is the file to copy, a link's
    target, or a file's content. `mode` includes the kind.
    """

    name: str
    mode: int
    source: str | bytes = ""


Listing = tuple[Entry, ...]
"""The entries of one copy, each after its folder."""


def list_skill(folder: Path, withheld: Set[str]) -> Listing:
    """List a skill's copy. `folder` is resolved, and `withheld` are the resolved paths that the agent must not get."""
    if layout.is_store(folder):
        raise WorkspaceError(f"{folder} is both a skill and a store of results. Give the store its own folder.")
    main = skill_file(folder)
    if main is None:
        raise WorkspaceError(f"{folder} has no SKILL.md any more. Load the skill again.")
    root, *others = list_path(folder, withheld)
    others = [entry for entry in others if not _lands_on_main(entry.name, folder)]
    entries = (root, Entry(MAIN, main.stat().st_mode, os.path.realpath(main)), *others)
    if entries[1].mode & stat.S_IWUSR:
        return entries
    # The whole checkout is read-only, which the skill's users don't get.
    return tuple(entry._replace(mode=entry.mode | stat.S_IWUSR) for entry in entries)


def _lands_on_main(name: str, folder: Path) -> bool:
    """Whether this would land on SKILL.md, as `skill.md` does where the file system ignores case."""
    if name.lower() != MAIN.lower():
        return False
    return name == MAIN or (
        os.path.exists(f"{folder}{MAIN}") and os.path.samefile(f"{folder}{name}", f"{folder}{MAIN}")
    )


def list_path(path: Path, withheld: Set[str]) -> Listing:
    """List the copy of a resolved file or folder."""
    return tuple(_Lister(path, withheld).entries(str(path), "", (str(path),)))


def why_left_out(target: Path, start: Path, withheld: Set[str]) -> str | None:
    """Why a resolved path can't come with the skill at `start`, if it can't. The folders on the way count too."""
    home = os.path.realpath(os.path.expanduser("~"))
    private = {f"{home}/{name}" for name in PRIVATE_AT_HOME}
    top = os.path.commonpath([target, start])
    for path in (str(each) for each in (target, *target.parents) if not start.is_relative_to(each)):
        if path in private:
            return "may hold secrets"
        if reason := _why_left_out(path, os.path.isdir(path), top, withheld):
            return reason
    return None


def _why_left_out(path: str, is_folder: bool, top: str, withheld: Set[str]) -> str | None:
    name = os.path.basename(path)
    if path in withheld:
        return "is hidden from the agent"
    if name in _GENERATED:
        return "is generated"
    if name == ".git":
        return "holds the history"
    if is_secret_file(path):
        return "may hold secrets"
    if not is_folder:
        return "belongs to a suite" if layout.is_suite_file(path) and not _is_shipped(path, top) else None
    if (
        name in layout.EVAL_FOLDERS
        and not _is_shipped(path, top)
        and (_is_usual_evals(path) or layout.holds_suite(path))
    ):
        return "belongs to a suite"
    if layout.is_store(path) or (name.endswith("-workspace") and skill_file(Path(path.removesuffix("-workspace")))):
        return "holds results"
    if b"/worktrees/" in layout.read_start(f"{path}/.git", 4096):
        return "is another checkout"
    return (
        "is the environment that skilleval runs in"
        if path == sys.prefix and layout.is_environment(Path(path))
        else None
    )


def _is_usual_evals(path: str) -> bool:
    """Whether this is the `evals/` of a skill, a plugin or a repository, which has answers in whatever form."""
    parent = Path(path).parent
    marks = (*layout.ROOT_MARKS, "skills")
    return path.endswith("/evals") and bool(skill_file(parent) or any(os.path.exists(parent / mark) for mark in marks))


def _is_shipped(path: str, top: str) -> bool:
    """Whether this lies among the templates, examples or packages of a skill at or below `top`.

    A suite there is one of that skill's own files.
    """
    start = os.path.join(top, "")
    names = path.removeprefix(start).split("/")[:-1] if path.startswith(start) else []
    shipped = [depth for depth, name in enumerate(names) if name in (*layout.SHIPPED, "node_modules", "site-packages")]
    return bool(shipped) and any(skill_file(Path(top, *names[:depth])) for depth in range(shipped[-1] + 1))


class _Lister:
    """Walks one file or folder. A link within it stays a link, and one to elsewhere in its project becomes a copy."""

    def __init__(self, root: Path, withheld: Set[str]) -> None:
        self._root, self._withheld = root, withheld

    def entries(self, path: str, name: str, followed: tuple[str, ...]) -> Iterator[Entry]:
        """`followed` are the root, and the folders that links led to on the way to `path`."""
        mode = os.stat(path).st_mode
        if stat.S_ISREG(mode):
            yield Entry(name, mode, path)
        elif stat.S_ISDIR(mode):
            yield Entry(name, mode | stat.S_IRWXU)  # Git keeps no modes for folders.
            with os.scandir(path) as listing:
                children = sorted(listing, key=lambda child: child.name)
            for child in children:
                if _why_left_out(child.path, child.is_dir(), followed[0], self._withheld):
                    continue
                add = self._link if child.is_symlink() else self.entries
                yield from add(child.path, f"{name}/{child.name}", followed)

    def _link(self, path: str, name: str, followed: tuple[str, ...]) -> Iterator[Entry]:
        folder, target = os.path.dirname(path), real_path(path)
        is_in_project = target.is_relative_to(layout.repository(self._root) or self._root)
        if why_left_out(target, self._root, self._withheld):
            return
        # The link may lead to another link, which stays one too.
        parent, last = os.path.split(os.path.join(folder, os.readlink(path)))
        next_step = Path(os.path.normpath(os.path.join(os.path.realpath(parent), last)))
        if next_step.is_relative_to(followed[-1]):
            yield Entry(name, stat.S_IFLNK, os.path.relpath(next_step, folder))
        elif any(Path(each).is_relative_to(target) for each in (*followed, folder)):
            yield Entry(name, stat.S_IFLNK, os.path.relpath(target, folder))
        elif is_in_project and target.exists():
            yield from self.entries(str(target), name, (*followed, str(target)))
        else:
            yield Entry(name, stat.S_IFLNK, str(target))
