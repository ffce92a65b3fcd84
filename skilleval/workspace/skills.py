"""One read-only copy of each skill for many workspaces."""

import contextlib
import os
import shutil
import threading
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path
from typing import Self

from skilleval.core.errors import WorkspaceError
from skilleval.core.skill import Skill
from skilleval.fingerprints.files import file_digest, short_digest
from skilleval.reading import layout, paths
from skilleval.reading.layout import is_store, leads_into_store
from skilleval.reading.paths import from_native, real_path
from skilleval.reading.skill_file import skill_file
from skilleval.workspace.staging import may_follow
from skilleval.workspace.tempdir import TempDir, remove_tree

# MERGED FROM workspace.skill_copy: The read-only copy of a skill, which lacks its suites, its results, its history and its author's environments.


_NO_PART_OF_A_SKILL = {".git", ".env", "__pycache__", ".DS_Store"}
_MAIN = Path("SKILL.md")

Entry = tuple[Path, Path | str | None]
"""A place in the copy, with the file to copy there, a link's target, or `None` for a folder."""


def copy_skill(skill: Skill, copy: Path, answers: Collection[Path]) -> str:
    """Make the copy, and return its digest."""
    try:
        entries = skill_entries(skill, answers)
        copy.mkdir(parents=True)
        for place, source in entries:
            if isinstance(source, Path):
                _copy_read_only(source, copy / place)
            elif source is None:
                (copy / place).mkdir()
            else:
                (copy / place).symlink_to(source)
        for folder in (copy, *(copy / place for place, source in entries if source is None)):
            folder.chmod(0o555)
        return _digest((place, copy / place if isinstance(source, Path) else source) for place, source in entries)
    except OSError as error:
        remove_tree(copy)  # A second try must not take half a copy for a whole one.
        raise WorkspaceError(f'The skill "{skill.name}" can\'t be copied: {error}.') from None


def digest_of_copy(skill: Skill, answers: Collection[Path]) -> str:
    """What `copy_skill` would return now, with nothing copied."""
    try:
        return _digest(skill_entries(skill, answers))
    except (OSError, WorkspaceError):
        return "unreadable"


def _digest(entries: Iterable[Entry]) -> str:
    # Folders are left out, as git keeps no empty one. An absolute link's target would name this machine.
    found = [
        (from_native(place.as_posix()), file_digest(source) if isinstance(source, Path) else os.path.basename(source))
        for place, source in entries
        if source is not None
    ]
    return short_digest(ascii(sorted(found)))


def skill_entries(skill: Skill, answers: Collection[Path]) -> list[Entry]:
    source = real_path(skill.path)
    if is_store(source):
        raise WorkspaceError(f"{skill.path} is both a skill and a store of results. Give the store its own folder.")
    main = skill_file(source)
    if main is None:
        raise WorkspaceError(f"{skill.path} has no SKILL.md any more. Load the skill again.")
    # Another skill is hidden as a whole, but this one may still link to a file of it.
    withheld = [path for path in answers if not source.is_relative_to(path) and skill_file(path) is None]
    return [(_MAIN, main), *_entries_in(source, Path(), withheld, (source,))]


def _entries_in(source: Path, part: Path, withheld: Collection[Path], roots: tuple[Path, ...]) -> Iterator[Entry]:
    for child in source.iterdir():
        is_link = child.is_symlink()
        target, place = real_path(child) if is_link else child, part / child.name
        if _is_main(place, source) or _is_left_out(place) or is_store(target):
            continue
        if any(target.is_relative_to(path) for path in withheld) or (is_link and _leads_to_answers(target, roots[0])):
            continue
        if is_link and not may_follow(target, (*roots, source)):
            loops = any(root.is_relative_to(target) for root in (*roots, source))
            yield place, os.path.relpath(target, source) if loops else str(target)
        elif target.is_file():
            yield place, target
        elif target.is_dir() and not layout.is_environment(target):
            yield place, None
            yield from _entries_in(target, place, withheld, (*roots, source))


def _is_main(place: Path, source: Path) -> bool:
    """Whether this would land on SKILL.md, as `skill.md` does where the file system ignores case."""
    if str(place).lower() != "skill.md":
        return False
    return place == _MAIN or (os.path.exists(source / _MAIN) and os.path.samefile(source / place, source / _MAIN))


def _is_left_out(place: Path) -> bool:
    return place.name in _NO_PART_OF_A_SKILL or layout.is_eval_path(place)


def _leads_to_answers(target: Path, skill: Path) -> bool:
    place = target.relative_to(skill) if target.is_relative_to(skill) else Path()
    return leads_into_store(target, skill) or any(_is_left_out(part) for part in (place, *place.parents) if part.name)


def _copy_read_only(source: Path, target: Path) -> None:
    shutil.copyfile(source, target)
    target.chmod(0o555 if source.stat().st_mode & 0o100 else 0o444)


class SharedCopies:
    """Each is made on first use, and all are removed when the `with` block ends.

    Only a sandbox keeps an agent from changing a copy, so a workspace without one makes its own.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._folder: TempDir | None = None
        self._copies: dict[Skill, Path] = {}
        self._digests: dict[Skill, str] = {}

    def of(self, skill: Skill, answers: Collection[Path]) -> Path:
        with self._lock:
            if skill not in self._copies:
                self._folder = self._folder or TempDir(keep=False)
                copy = self._folder.skills / str(len(self._copies)) / "skills" / paths.to_native(skill.folder_name)
                self._digests[skill] = copy_skill(skill, copy, answers)
                self._copies[skill] = copy
            return self._copies[skill]

    def digest(self, skill: Skill, answers: Collection[Path]) -> str:
        """Of the copy, or of what it would hold if it is not made yet."""
        with self._lock:
            if skill not in self._digests:
                self._digests[skill] = digest_of_copy(skill, answers)
            return self._digests[skill]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock, contextlib.ExitStack() as stack:
            if self._folder:
                stack.callback(self._folder.release)
            self._folder, self._copies, self._digests = None, {}, {}
