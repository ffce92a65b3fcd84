"""Resolving paths, and converting file names so that they work under any locale."""

import os
from pathlib import Path

from skilleval.core.validators import StrPath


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
