"""Reading what an agent left in a workspace. That may be a link to anywhere, a pipe, or a file of gigabytes."""

import os
import stat
from collections.abc import Container, Iterator
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.validators import StrPath
from skilleval.reading.paths import from_native, real_path, to_native

MAX_READ = 20 * 1024 * 1024

Stamp = tuple[int, int, int, int]
"""A file's size, modification time, inode and mode. It changes when the file is written."""


def resolve(root: Path, path: StrPath) -> Path:
    """Where `path` leads from `root`, with all links followed."""
    try:
        return real_path(os.path.join(root, to_native(path)))
    except RecursionError:  # a chain of a thousand links
        return Path(root.anchor)


def describe(root: Path, path: StrPath) -> str | None:
    """Say in words what is at `path`, or return `None` if there is nothing."""
    return _describe(root, resolve(root, path)) if os.path.lexists(root / to_native(path)) else None


def _describe(root: Path, target: Path) -> str:
    if not target.is_relative_to(root):
        return "a link that leads out of the workspace"
    if os.path.isfile(target):
        return "a file"
    if os.path.isdir(target):
        return "a folder"
    return "a pipe, socket or device" if os.path.exists(target) else "a broken link"


def read_bytes(root: Path, path: StrPath) -> bytes:
    """Read a regular file. Anything else at `path` raises `FileNotFoundError`."""
    if not os.path.lexists(root / to_native(path)):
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


def file_stamp(status: os.stat_result) -> Stamp:
    return status.st_size, status.st_mtime_ns, status.st_ino, status.st_mode


def walk(root: Path, without: Container[str] = ()) -> Iterator[tuple[str, Stamp]]:
    """Yield the relative path and the stamp of each file below `root`, except in `.git` and at the paths `without`."""
    pending = [""]
    while pending:
        prefix = pending.pop()
        try:
            entries = [(entry.name, entry.stat(follow_symlinks=False)) for entry in os.scandir(f"{root}/{prefix}")]
        except OSError:
            continue
        for name, status in entries:
            if (relative := from_native(prefix + name)) in without:
                continue
            if not stat.S_ISDIR(status.st_mode):
                yield relative, file_stamp(status)
            elif name != ".git":
                pending.append(f"{prefix}{name}/")
