"""Reading what an agent left, which may be links to anywhere, pipes, or gigabytes."""

import functools
import os
import stat
from collections.abc import Callable, Iterator
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.validators import StrPath

MAX_READ = 20 * 1024 * 1024

Stamp = tuple[int, int, int, int]

as_path: Callable[[str], Path] = functools.lru_cache(4096)(Path)
"""For the names that every workspace meets: a `Path` is slow to make, and to hash and print for the first time."""


def native(name: StrPath) -> str:
    """A name that reaches the system as UTF-8, whatever the locale says."""
    return os.fsdecode(os.fspath(name).encode("utf-8", "surrogateescape"))


def on_disk(path: StrPath) -> str:
    """A path of the caller's as the locale spells it, or as UTF-8 where the locale can't."""
    try:
        return os.fsdecode(os.fsencode(path))
    except UnicodeEncodeError:
        return native(path)


def real(path: StrPath) -> Path:
    """`path` with all links followed."""
    name = on_disk(path)
    return as_path(name if _is_real(name) else os.path.realpath(name))


def _is_real(name: str) -> bool:
    """Most paths are, and to see that takes a third of the time of `realpath`."""
    if not name.startswith("/") or name.startswith("//") or name != os.path.normpath(name):
        return False
    try:
        while name and not stat.S_ISLNK(os.lstat(name).st_mode):
            name = name.rpartition("/")[0]
    except OSError:
        return False
    return not name


def from_native(name: str) -> str:
    return os.fsencode(name).decode("utf-8", "surrogateescape")


def resolve(root: Path, path: StrPath) -> Path:
    """Where `path` leads from `root`, with all links followed."""
    try:
        return real(os.path.join(root, native(path)))
    except RecursionError:  # a chain of a thousand links
        return Path(root.anchor)


def describe(root: Path, path: StrPath) -> str | None:
    """What is at `path`, or `None` for nothing."""
    return _describe(root, resolve(root, path)) if os.path.lexists(root / native(path)) else None


def _describe(root: Path, target: Path) -> str:
    if not target.is_relative_to(root):
        return "a link that leads out of the workspace"
    if os.path.isfile(target):
        return "a file"
    if os.path.isdir(target):
        return "a folder"
    return "a pipe, socket or device" if os.path.exists(target) else "a broken link"


def read_bytes(root: Path, path: StrPath) -> bytes:
    """A regular file's content. Anything else at `path` is as good as missing."""
    if not os.path.lexists(root / native(path)):
        raise FileNotFoundError(f"there is no {path}")
    if (found := _describe(root, target := resolve(root, path))) != "a file":
        raise FileNotFoundError(f"{path} is {found}, not a file")
    flags = os.O_RDONLY | sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
    try:
        descriptor = os.open(target, flags)
    except PermissionError:
        raise WorkspaceError(f"{path} was left without permission to read it. Check it with a command.") from None
    with open(descriptor, "rb") as file:
        size = os.fstat(file.fileno()).st_size
        if size > MAX_READ:
            raise WorkspaceError(f"{path} has {size:,} bytes, and at most 20 MB are read. Check it with a command.")
        return file.read(size)


def stamp(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns, status.st_ino, status.st_mode


def walk(root: Path) -> Iterator[tuple[str, Stamp]]:
    """Everything but folders below `root` and outside any `.git`, each with what changes when it is written."""
    pending = [""]
    while pending:
        prefix = pending.pop()
        try:
            entries = [(entry.name, entry.stat(follow_symlinks=False)) for entry in os.scandir(f"{root}/{prefix}")]
        except OSError:
            continue
        for name, status in entries:
            if not stat.S_ISDIR(status.st_mode):
                yield from_native(prefix + name), stamp(status)
            elif name != ".git":
                pending.append(f"{prefix}{name}/")
