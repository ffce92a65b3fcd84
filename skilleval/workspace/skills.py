"""Installing skills in a workspace, as links to read-only copies.

A copy lacks the skill's suites, its results, its history and its author's environments.
"""

import os
import shutil
import threading
from collections.abc import Callable, Collection, Iterable, Iterator
from pathlib import Path

from skilleval.core.errors import ArgumentError, FixtureError, WorkspaceError
from skilleval.core.skill import Skill
from skilleval.fingerprints.files import file_digest, short_digest
from skilleval.fingerprints.parts import join_digests
from skilleval.reading import layout
from skilleval.reading.layout import is_store, leads_into_store
from skilleval.reading.paths import from_native, real_path, to_native
from skilleval.reading.skill_file import skill_file
from skilleval.workspace import git
from skilleval.workspace.contents import resolve
from skilleval.workspace.hidden import HiddenPaths
from skilleval.workspace.staging import may_follow_link
from skilleval.workspace.tempdir import TempDir, remove_tree

_NEVER_COPIED = {".git", ".env", "__pycache__", ".DS_Store"}
_MAIN = Path("SKILL.md")

Entry = tuple[Path, Path | str | None]
"""A relative path in the copy, with the file to copy there, a link's target, or `None` for a folder."""


class SkillCache:
    """Copies of skills that many workspaces share. Each is made on first use.

    A copy lacks whatever its workspace hides, so only workspaces that hide the same paths share one.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._folder: TempDir | None = None
        self._copies: dict[tuple[Skill, HiddenPaths], Path] = {}
        self._digests: dict[tuple[Skill, HiddenPaths], str] = {}
        self._closed = False

    def copy(self, skill: Skill, hidden: HiddenPaths) -> Path:
        with self._lock:
            if self._closed:
                raise WorkspaceError("This workspace's group is closed. Use it inside the group's `with` block.")
            if (skill, hidden) not in self._copies:
                self._folder = self._folder or TempDir(keep=False)
                copy = self._folder.skills / str(len(self._copies)) / "skills" / to_native(skill.folder_name)
                self._digests[skill, hidden] = skill_digest(skill, hidden, copy_to=copy)
                self._copies[skill, hidden] = copy
            return self._copies[skill, hidden]

    def digest(self, skill: Skill, hidden: HiddenPaths) -> str:
        """The digest of the copy, or of what it would hold if it is not made yet."""
        with self._lock:
            if (digest := self._digests.get((skill, hidden))) is None:
                digest = self._digests[skill, hidden] = skill_digest(skill, hidden)
            return digest

    def close(self) -> None:
        """Remove the copies."""
        with self._lock:
            folder, self._folder, self._closed = self._folder, None, True
            if folder:
                folder.release()


class InstalledSkills:
    """The skills of one workspace: their copies, the links to those, and the digest of each.

    `links` and `folders` are relative to the workspace. `shared_copies` are the copies that came from the cache.
    """

    def __init__(self, skills: tuple[Skill, ...], hidden: HiddenPaths, cache: SkillCache | None) -> None:
        if len({skill.folder_name for skill in skills}) < len(skills):
            raise ArgumentError("Two skills of one name can't be installed together. Rename one.")
        self._skills, self._hidden, self._cache = skills, hidden, cache
        self._copies: dict[Skill, Path] = {}
        self._digests: dict[Skill, str] = {}
        self.links: set[str] = set()
        self.folders: tuple[str, ...] = ()
        self.shared_copies: set[Path] = set()

    def digests(self) -> dict[Skill, str]:
        """The digest of each skill as it was when it was copied, or else when this was first called."""
        for skill in self._skills:
            if skill not in self._digests:
                self._digests[skill] = (self._cache.digest if self._cache else skill_digest)(skill, self._hidden)
        return self._digests

    def copy(self, skill: Skill, folder: TempDir | None) -> Path:
        """The skill's copy. It is made in `folder`, or taken from the cache if `folder` is `None`."""
        if skill not in self._copies:
            if folder is None:
                assert self._cache is not None
                self.shared_copies.add(copy := self._cache.copy(skill, self._hidden))
                self._digests[skill] = self._cache.digest(skill, self._hidden)
            else:
                copy = folder.skills / to_native(skill.folder_name)
                self._digests[skill] = skill_digest(skill, self._hidden, copy_to=copy)
            self._copies[skill] = copy
        return self._copies[skill]

    def link(self, root: Path, folder: str, copy_of: Callable[[Skill], Path]) -> Path:
        """Link each skill into `folder` of the workspace at `root`, and return that folder's path."""
        target = resolve(root, folder)
        if not target.is_relative_to(root):
            raise WorkspaceError(f"{folder} leads out of the workspace, so no skill can be linked there.")
        try:
            target.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise FixtureError(f"Skills can't be linked into {folder}: {error}. Check the case's files.") from None
        if folder not in self.folders:
            self.folders += (folder,)
        for skill in self._skills:
            path = target / to_native(skill.folder_name)
            link = from_native(path.relative_to(root).as_posix())
            if link in self.links:
                continue
            if os.path.lexists(path):
                raise FixtureError(f"A fixture lies at {link}, so the baseline has the skill too. Remove it.")
            path.symlink_to(copy_of(skill), target_is_directory=True)
            self.links.add(link)
            git.exclude_from_git(root, link)
        return target


def skill_digest(skill: Skill, hidden: HiddenPaths, *, copy_to: Path | None = None) -> str:
    """The digest of what an agent gets of a skill. With `copy_to`, the copy is made there and the digest is its own."""
    # In this order, an edit between the two steps can't make a result look newer than it is.
    authored = _digest_without_copying(skill, hidden.without_callers) if hidden.by_caller else None
    seen = copy_skill(skill, copy_to, hidden.all) if copy_to else _digest_without_copying(skill, hidden.all)
    return join_digests(authored or seen, seen)


def copy_skill(skill: Skill, copy: Path, hidden: Collection[Path]) -> str:
    """Make the copy, and return its digest."""
    try:
        entries = skill_entries(skill, hidden)
        copy.mkdir(parents=True)
        for relative, source in entries:
            if isinstance(source, Path):
                _copy_read_only(source, copy / relative)
            elif source is None:
                (copy / relative).mkdir()
            else:
                (copy / relative).symlink_to(source)
        for folder in (copy, *(copy / relative for relative, source in entries if source is None)):
            folder.chmod(0o555)
        return _digest(
            (relative, copy / relative if isinstance(source, Path) else source) for relative, source in entries
        )
    except OSError as error:
        remove_tree(copy)  # A second try must not take half a copy for a whole one.
        raise WorkspaceError(f'The skill "{skill.name}" can\'t be copied: {error}.') from None


def _digest_without_copying(skill: Skill, hidden: Collection[Path]) -> str:
    """What `copy_skill` would return now, with nothing copied."""
    try:
        return _digest(skill_entries(skill, hidden))
    except (OSError, WorkspaceError):
        return "unreadable"


def _digest(entries: Iterable[Entry]) -> str:
    # Folders are left out, as git keeps no empty one. An absolute link's target would name this machine.
    found = [
        (
            from_native(relative.as_posix()),
            file_digest(source) if isinstance(source, Path) else os.path.basename(source),
        )
        for relative, source in entries
        if source is not None
    ]
    return short_digest(ascii(sorted(found)))


def skill_entries(skill: Skill, hidden: Collection[Path]) -> list[Entry]:
    """List what goes into a skill's copy."""
    source = real_path(skill.path)
    if is_store(source):
        raise WorkspaceError(f"{skill.path} is both a skill and a store of results. Give the store its own folder.")
    main = skill_file(source)
    if main is None:
        raise WorkspaceError(f"{skill.path} has no SKILL.md any more. Load the skill again.")
    # Another skill is hidden as a whole, but this one may still link to a file of it.
    withheld = [path for path in hidden if not source.is_relative_to(path) and skill_file(path) is None]
    return [(_MAIN, main), *_entries_in(source, Path(), withheld, (source,))]


def _entries_in(source: Path, part: Path, withheld: Collection[Path], roots: tuple[Path, ...]) -> Iterator[Entry]:
    for child in source.iterdir():
        is_link = child.is_symlink()
        target, relative = real_path(child) if is_link else child, part / child.name
        if _is_main(relative, source) or _is_left_out(relative) or is_store(target):
            continue
        if any(target.is_relative_to(path) for path in withheld) or (is_link and _leads_to_hidden(target, roots[0])):
            continue
        if is_link and not may_follow_link(target, (*roots, source)):
            loops = any(root.is_relative_to(target) for root in (*roots, source))
            yield relative, os.path.relpath(target, source) if loops else str(target)
        elif target.is_file():
            yield relative, target
        elif target.is_dir() and not layout.is_environment(target):
            yield relative, None
            yield from _entries_in(target, relative, withheld, (*roots, source))


def _is_main(relative: Path, source: Path) -> bool:
    """Whether this would land on SKILL.md, as `skill.md` does where the file system ignores case."""
    if str(relative).lower() != "skill.md":
        return False
    return relative == _MAIN or (os.path.exists(source / _MAIN) and os.path.samefile(source / relative, source / _MAIN))


def _is_left_out(relative: Path) -> bool:
    return relative.name in _NEVER_COPIED or layout.is_eval_path(relative)


def _leads_to_hidden(target: Path, skill: Path) -> bool:
    relative = target.relative_to(skill) if target.is_relative_to(skill) else Path()
    return leads_into_store(target, skill) or any(
        _is_left_out(part) for part in (relative, *relative.parents) if part.name
    )


def _copy_read_only(source: Path, target: Path) -> None:
    shutil.copyfile(source, target)
    target.chmod(0o555 if source.stat().st_mode & 0o100 else 0o444)
