"""The folders that macOS gives each user for temporary files and caches, whatever `TMPDIR` says.

`mktemp`, Foundation, Java and clang ask the system for them. They are shared with all of the user's programs, so a
workspace gets a subfolder in each, which the system names in their place when `SUFFIX_VARIABLE` is set.
"""

import os
import sys
from pathlib import Path

from skilleval.reading.paths import real_path

SUFFIX_VARIABLE = "DIRHELPER_USER_DIR_SUFFIX"
SUBFOLDER_PREFIX = "skilleval."

_USER_DIR, _USER_TEMP_DIR, _USER_CACHE_DIR = 65536, 65537, 65538  # `_CS_DARWIN_...`; Python has no names for them


def user_folders() -> list[Path]:
    """Their real paths. There are none on another system, or where macOS can't name them."""
    if sys.platform != "darwin":
        return []
    try:
        names = [os.confstr(key) or "" for key in (_USER_DIR, _USER_TEMP_DIR, _USER_CACHE_DIR)]
    except OSError:
        return []
    # This process may have been given subfolders itself, and a program's suffix replaces ours.
    own = "/" + os.environ.get(SUFFIX_VARIABLE, "").strip("/")
    return [real_path(name.rstrip("/").removesuffix(own)) for name in names] if all(names) else []


def subfolders(root: Path) -> list[Path]:
    """Where those of the workspace at `root` belong."""
    return [folder / f"{SUBFOLDER_PREFIX}{root.name}" for folder in user_folders()]
