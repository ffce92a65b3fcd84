"""What differs between two clones of one commit: their place, the files that git ignores, and line ends.

Where git can't be asked, every file counts as it is. That may cost a run, but never reuses a wrong result.
"""

import functools
import os
import re
import subprocess
from collections.abc import Collection, Iterable
from pathlib import Path

from skilleval.reading import layout
from skilleval.reading.paths import from_native, has_settled, real_path

# One file of `git ls-files -z --eol --debug`: its line ends in the index, attributes, name, and size when checked out.
_LISTED = re.compile(r"i/(\S*) +w/\S* +attr/([^\t]*)\t([^\0]*)\0(?:(?:  .*\n){4}  size: (\d+))?")


def git_output(folder: Path, *arguments: str, input: str = "") -> str | None:
    """Run git in a folder, and return its output, or `None` if it fails."""
    # In a git hook, these would point at another repository.
    env = {name: v for name, v in os.environ.items() if name not in ("GIT_DIR", "GIT_WORK_TREE", "GIT_INDEX_FILE")}
    command = ["git", "-c", "core.fsmonitor=false", *arguments]
    try:
        done = subprocess.run(command, cwd=folder, env=env, input=os.fsencode(input), capture_output=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else os.fsdecode(done.stdout).removesuffix("\n")


def portable_path(path: Path) -> str:
    """Name a path from its repository, the working directory or the home folder, whichever holds it first."""
    path = real_path(path)
    for mark, folder in (("<repository>", layout.repository(path)), (".", os.curdir), ("~", os.path.expanduser("~"))):
        if folder and (root := real_path(folder)) != root.parent and path.is_relative_to(root):
            return from_native(f"{mark}/{path.relative_to(root).as_posix()}")
    return from_native(path.as_posix())


def ignored_files(files: Iterable[str]) -> set[str]:
    """Those of one folder's files that git ignores. If it ignores them all, the folder is in no clone, and none are."""
    roots: dict[str, str | None] = {}
    by_root: dict[str, list[str]] = {}
    for file in files:
        if root := _git_root(os.path.dirname(file), roots):
            by_root.setdefault(root, []).append(file)
    found: set[str] = set()
    for root, own in by_root.items():
        folders = (folder for folder, its_root in roots.items() if its_root == root)
        version = _version([*(f"{folder}/.gitignore" for folder in folders), *_settings_files(root)])
        ignored = (_ignored if version else _ignored.__wrapped__)(root, tuple(own), version)
        found |= ignored if len(ignored) < len(set(own)) else set()
    return found


def is_in_git(folder: Path) -> bool:
    return _git_root(os.path.realpath(folder), {}) is not None


def _git_root(folder: str, known: dict[str, str | None]) -> str | None:
    if folder not in known:
        parent = os.path.dirname(folder)
        is_root = os.path.exists(f"{folder}/.git")
        known[folder] = folder if is_root else None if parent == folder else _git_root(parent, known)
    return known[folder]


@functools.lru_cache(256)
def _ignored(root: str, files: tuple[str, ...], _version: object) -> frozenset[str]:
    # With the index, git would search all of it for each name. The `./` keeps a name from being read as a pattern.
    names = {"./" + file.removeprefix(root).lstrip("/"): file for file in files}
    matched = git_output(Path(root), "check-ignore", "--no-index", "--stdin", "-z", input="\0".join(names))
    tracked = matched and git_output(Path(root), "ls-files", "-z", "--cached", "--ignored", "--exclude-standard")
    if not matched or tracked is None:
        return frozenset()
    untracked = set(matched.split("\0")) - {f"./{name}" for name in tracked.split("\0")}
    return frozenset(file for name, file in names.items() if name in untracked)


def has_converted_line_ends(file: str) -> bool:
    """Whether git keeps this text file with LF, so that its CRLF only comes from how this clone is set up."""
    folder, name = os.path.split(os.path.realpath(file))
    if not (root := _git_root(folder, {})):
        return False
    version = _version([folder, f"{folder}/.gitattributes", f"{root}/.gitattributes", *_settings_files(root)])
    autocrlf, listed = (_line_ends if version else _line_ends.__wrapped__)(folder, version)
    if name not in listed:
        return False
    in_index, attributes, checked_out_size = listed[name]
    if "-text" in attributes or in_index in ("crlf", "mixed", "-text"):
        return False
    # Without a setting, git wrote the CRLF only if the file still has the size that it was checked out with.
    return bool(attributes) or autocrlf or checked_out_size == os.path.getsize(file)


@functools.lru_cache(1024)
def _line_ends(folder: str, _version: object) -> tuple[bool, dict[str, tuple[str, str, int | None]]]:
    setting = git_output(Path(folder), "config", "--type=bool-or-str", "core.autocrlf")
    listing = git_output(Path(folder), "ls-files", "-z", "--eol", "--debug", "--cached", "--others", ":(glob)*") or ""
    return setting in ("true", "input"), {
        name: (in_index, attributes.strip(), int(size) if size else None)
        for in_index, attributes, name, size in _LISTED.findall(listing)
    }


def _settings_files(root: str) -> list[str]:
    folders = list(layout.git_folders(Path(root)))[:2]
    return [f"{folder}/{name}" for folder in folders for name in ("index", "config", "info/exclude")]


def _version(paths: Collection[str]) -> tuple[object, ...] | None:
    """What changes when one of these files does, or `None` if one has changed too recently to tell."""
    found = [(path, os.stat(path)) for path in paths if os.path.exists(path)]
    if not all(has_settled(status) for _, status in found):
        return None
    return "settled", *((path, status.st_ino, status.st_ctime_ns) for path, status in found)
