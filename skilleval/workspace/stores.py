"""Recognising stores of results, which hold every expected output, by their marker file."""

import functools
import itertools
import os
import time
from collections.abc import Iterable, Iterator
from pathlib import Path

STORE_MARKER = ".skilleval-store"

_DEPTH = 3
_MOST_FOLDERS = 500  # for each place that the search starts from
_SETTLED = 2  # seconds
_NOT_SEARCHED = {".git", "node_modules", "__pycache__", "site-packages"}


def is_store(folder: str | Path) -> bool:
    return os.access(f"{folder}/{STORE_MARKER}", os.F_OK)


def leads_into_store(target: Path, start: Path) -> bool:
    """Whether a link in the folder `start` leads into a store that `start` is not in itself."""
    return any(is_store(folder) for folder in target.parents if not start.is_relative_to(folder))


def stores_near(starts: Iterable[Path], workspaces: Path) -> set[Path]:
    """The stores a few levels below `starts`. One may be made at any time, so each program needs a new search."""
    listed: dict[str, list[str]] = {str(workspaces): []}
    near = {folder for start in starts for folder in itertools.islice(_below(str(start), listed), _MOST_FOLDERS)}
    return {Path(folder) for folder in near if is_store(folder)}


def _below(start: str, listed: dict[str, list[str]]) -> Iterator[str]:
    """`start` and its folders, nearest first."""
    yield start
    level = [start]
    for _ in range(_DEPTH):
        parents, level = level, []
        for parent in parents:
            if parent not in listed:
                listed[parent] = _folders_in(parent)
            level += listed[parent]
            yield from listed[parent]


def _folders_in(parent: str) -> list[str]:
    try:
        status = os.stat(parent)
        # Clocks of file systems are coarse, so a folder that has just changed may change again unnoticed.
        settled = time.time() - status.st_ctime > _SETTLED
        folders, links = (_list if settled else _list.__wrapped__)(parent, (status.st_ino, status.st_ctime_ns))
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
