"""Resolving paths, and converting file names so that they work under any locale."""

import functools
import os
import stat
from collections.abc import Callable
from pathlib import Path

from skilleval.core.validators import StrPath

as_path: Callable[[str], Path] = functools.lru_cache(4096)(Path)


def to_native(name: StrPath) -> str:
    """Convert a name so that the operating system gets it as UTF-8, whatever the locale."""
    return os.fsdecode(os.fspath(name).encode("utf-8", "surrogateescape"))


def from_native(name: str) -> str:
    """The reverse of `to_native`."""
    return os.fsencode(name).decode("utf-8", "surrogateescape")


def on_disk(path: StrPath) -> str:
    """Convert a caller's path for the operating system: in the locale's encoding if possible, or else as UTF-8."""
    try:
        return os.fsdecode(os.fsencode(path))
    except UnicodeEncodeError:
        return to_native(path)


def real_path(path: StrPath) -> Path:
    """Resolve all links in a path."""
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
