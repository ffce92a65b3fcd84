"""Resolving paths, converting file names so that they work under any locale, and telling when a file may be cached."""

import os
import time
from pathlib import Path

from skilleval.core.validators import StrPath

_SETTLE_SECONDS = 2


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
    return Path(os.path.realpath(on_disk(path)))


def has_settled(status: os.stat_result) -> bool:
    """Whether a file or folder may be cached by its times.

    Clocks of file systems are coarse, so one that has just changed may change again unnoticed.
    """
    return time.time() - status.st_ctime > _SETTLE_SECONDS
