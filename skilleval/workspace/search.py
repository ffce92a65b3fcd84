"""Searching the author's repository for what the sandbox must hide: files of secrets, and copies of a skill."""

import functools
import os
import re
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from attrs import frozen

from skilleval.reading import layout
from skilleval.reading.paths import has_settled
from skilleval.reading.skill_file import FILE_NAMES, skill_file, skill_name
from skilleval.workspace.secret_files import has_secret_name, is_secret_file

_MOST_IN_REPOSITORY, _MOST_ELSEWHERE = 20_000, 500  # folders
_NOT_SEARCHED = re.compile(r"\.git|node_modules|__pycache__|site-packages|\.\w*cache|skilleval-(?:\d+|workspaces)")
_ARCHIVE = re.compile(r"(.+?)(?:[-_]v?\d[\w.]*?)?\.(?:skill|zip|tar\.gz|tgz)")


@frozen
class Found:
    """What lies in one folder, at any depth. `skills` has the folders and the archives of each name."""

    secrets: tuple[Path, ...]
    skills: Mapping[str, list[Path]]


class _Folder(NamedTuple):
    folders: list[str]
    maybe_secret: list[str]
    archives: list[tuple[str, str]]
    is_skill: bool


def search(root: Path, *, top_only: bool = False) -> Found:
    """Search the folders below `root`, the nearest first. Outside a repository it may be a whole disk, so few are."""
    is_repository = layout.is_repository(root) and not _is_home(root)
    most = 1 if top_only else _MOST_IN_REPOSITORY if is_repository else _MOST_ELSEWHERE
    secrets: list[Path] = []
    skills: dict[str, list[Path]] = {}
    pending = [str(root)]
    for path in pending:
        folder = _read_folder(path)
        found = [each for each in folder.maybe_secret if is_secret_file(each)]
        secrets += map(Path, found)
        for name, each in [*folder.archives, *([(skill_name(Path(path)), path)] if folder.is_skill else [])]:
            skills.setdefault(name, []).append(Path(each))
        pending += [each for each in folder.folders if each not in found][: most - len(pending)]
    return Found(tuple(secrets), skills)


def copies_of(skills: Collection[Path], found: Found) -> Iterator[Path]:
    """Yield the other folders and archives that have the name of one of `skills`.

    Of a folder that holds one of `skills`, as the top of a repository may, only the SKILL.md is a copy.
    """
    around = {parent for skill in skills for parent in skill.parents}
    for name in set(map(skill_name, skills)):
        for path in found.skills.get(name, ()):
            if path not in skills:
                yield (skill_file(path) or path) if path in around else path


def _is_home(path: Path) -> bool:
    return str(path) == os.path.realpath(os.path.expanduser("~"))


def _read_folder(path: str) -> _Folder:
    try:
        status = os.stat(path)
        return (_list if has_settled(status) else _list.__wrapped__)(path, (status.st_ino, status.st_ctime_ns))
    except OSError:
        return _Folder([], [], [], False)


@functools.lru_cache(_MOST_IN_REPOSITORY)
def _list(path: str, _version: tuple[int, int]) -> _Folder:
    with os.scandir(path) as listing:
        entries = {entry.name: entry for entry in listing}
    if any(mark in entries for mark in layout.ENVIRONMENT_MARKS):
        return _Folder([], [], [], False)
    folders = (each for name, each in entries.items() if not _NOT_SEARCHED.fullmatch(name))
    return _Folder(
        sorted(each.path for each in folders if each.is_dir(follow_symlinks=False)),
        [each.path for name, each in entries.items() if has_secret_name(name)],
        [(archive[1], each.path) for name, each in entries.items() if (archive := _ARCHIVE.fullmatch(name))],
        any(name in entries for name in FILE_NAMES),
    )
