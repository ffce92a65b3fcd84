"""Making and removing a workspace's folder.

All of a user's workspaces lie under one parent, so that hiding the parent hides every other workspace: those of other
processes, kept ones, and those made later. The parent is removed with the last of them.
"""

import contextlib
import functools
import logging
import os
import shutil
import stat
import sys
import tempfile
import time
import weakref
from pathlib import Path
from typing import ClassVar

from skilleval.core.errors import ErrorKind, WorkspaceError
from skilleval.reading.paths import real_path

# MERGED FROM workspace.macos: The folders that macOS gives each user for temporary files and caches, whatever `TMPDIR` says.
# MERGED FROM workspace.macos: `mktemp`, Foundation, Java and clang ask the system for them. They are shared with all of the user's programs, so a
# MERGED FROM workspace.macos: workspace gets a subfolder in each, which the system names in their place when `SUFFIX_VARIABLE` is set.


MACOS_SUFFIX_VARIABLE = "DIRHELPER_USER_DIR_SUFFIX"
MACOS_SUBFOLDER_PREFIX = "skilleval."

_USER_DIR, _USER_TEMP_DIR, _USER_CACHE_DIR = 65536, 65537, 65538  # `_CS_DARWIN_...`; Python has no names for them


def macos_user_folders() -> list[Path]:
    """Their real paths. There are none on another system, or where macOS can't name them."""
    if sys.platform != "darwin":
        return []
    try:
        names = [os.confstr(key) or "" for key in (_USER_DIR, _USER_TEMP_DIR, _USER_CACHE_DIR)]
    except OSError:
        return []
    # This process may have been given subfolders itself, and a program's suffix replaces ours.
    own = "/" + os.environ.get(MACOS_SUFFIX_VARIABLE, "").strip("/")
    return [real_path(name.rstrip("/").removesuffix(own)) for name in names] if all(names) else []


def _macos_subfolders(root: Path) -> list[Path]:
    """Where those of the workspace at `root` belong."""
    return [folder / f"{MACOS_SUBFOLDER_PREFIX}{root.name}" for folder in macos_user_folders()]


# MERGED FROM workspace.space: Noticing that the workspaces' disk is full, since whatever fails to be written then is not an agent's fault.
# MERGED FROM workspace.space: All workspaces share the disk, and the one that filled it may be gone by the time another is graded. So what one of
# MERGED FROM workspace.space: them sees counts for all that were open in this process at that moment.


_LEAST_FREE = 16 * 1024 * 1024  # A file system refuses writes before it reports no room at all.
_PATIENCE = 30  # seconds


class DiskFull(WorkspaceError):
    """The disk was full at some time while a workspace was open."""

    kind = ErrorKind.DISK_FULL


class SpaceWatch:
    """Lasts from before a workspace's folder is made until it is removed."""

    _last_full = -float("inf")
    _ending: ClassVar["weakref.WeakSet[SpaceWatch]"] = weakref.WeakSet()

    def __init__(self, place: str) -> None:
        self._place = place
        # Those that have met the full disk are about to free it. Until then, a whole queue could fail in a moment.
        deadline = time.monotonic() + _PATIENCE
        while self._ending and time.monotonic() < deadline:
            time.sleep(0.05)
        self._since = time.monotonic()

    def ran_out(self) -> bool:
        if _is_full(self._place):
            SpaceWatch._last_full = time.monotonic()
            self._ending.add(self)
        return SpaceWatch._last_full >= self._since

    def require_room(self) -> None:
        if self.ran_out():
            raise DiskFull(
                f"The disk of {self._place} was full during this run. Free some space, set TMPDIR to a larger disk, "
                "or look for an agent that writes without end."
            )

    def close(self) -> None:
        self._ending.discard(self)


def _is_full(place: str) -> bool:
    if sys.platform == "win32":
        return False
    try:
        disk = os.statvfs(place)
    except OSError:
        return False
    # A file system that has no fixed size, or no fixed number of files, reports 0 for it.
    least = min(_LEAST_FREE, disk.f_blocks * disk.f_frsize // 100)
    return disk.f_bavail * disk.f_frsize < least or (disk.f_files > 0 and disk.f_favail == 0)


log = logging.getLogger("skilleval")

_KEPT = "kept"
_YOUNGEST_ABANDONED = 60  # seconds; a younger folder's owner may not have locked it yet


class TempDir:
    """`work` is the agent's directory. `home` and `temp` are its own too; `skills` holds the read-only copies.

    On macOS, `user_folders` are its own parts of the user's temp and cache folders. Elsewhere there are none.
    """

    def __init__(self, *, keep: bool) -> None:
        place = _temp_folder()
        self.keep, self.space = keep, SpaceWatch(str(place))
        self.root = _make_root(place)
        self._lock = _lock(self.root)
        self.work, self.home, self.temp, self.skills = (self.root / n for n in ("work", "home", "tmp", "skills"))
        for folder in (self.work, self.home, self.temp):
            folder.mkdir()
        self.user_folders = _macos_subfolders(self.root)
        for folder in self.user_folders:
            folder.mkdir(mode=0o700, exist_ok=True)
        if keep:
            (self.root / _KEPT).touch()

    def release(self) -> None:
        """Remove the folder unless it is kept. Ctrl-C waits until that is done."""
        try:
            self.space.ran_out()  # The others could no longer see it for themselves.
            self._remove()
        except KeyboardInterrupt:
            self._remove()
            raise
        finally:
            self.space.close()
            if self._lock is not None:
                os.close(self._lock)
                self._lock = None

    def _remove(self) -> None:
        _move_user_folders_into(self.root)
        if not self.keep:
            remove_tree(self.root)
            with contextlib.suppress(OSError):
                self.root.parent.rmdir()


def _temp_folder() -> Path:
    temp = real_path(tempfile.gettempdir())
    # Below the usual one of macOS, a program's TMPDIR would take 84 of the 103 bytes that a socket's path may have.
    if temp in macos_user_folders() and os.access("/tmp", os.W_OK):
        return real_path("/tmp")
    return temp


def _make_root(place: Path) -> Path:
    user = os.getuid() if sys.platform != "win32" else "workspaces"
    parent = place / f"skilleval-{user}"
    for _ in range(100):
        # Another workspace may remove the empty parent at any point in here.
        with contextlib.suppress(FileNotFoundError):
            with contextlib.suppress(FileExistsError):
                parent.mkdir(mode=0o700)
            status = parent.lstat()
            if not stat.S_ISDIR(status.st_mode) or (sys.platform != "win32" and status.st_uid != user):
                raise WorkspaceError(f"{parent} is not a folder of yours. Remove it, or set TMPDIR to another place.")
            _remove_abandoned(parent)
            return Path(tempfile.mkdtemp(prefix="w", dir=parent))
    raise WorkspaceError(f"{parent} can't be made. Set TMPDIR to a folder that exists.")


def _lock(folder: Path) -> int | None:
    """A descriptor that marks the folder as in use until it is closed, or `None` if someone else has it."""
    if sys.platform == "win32":
        return None
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY | os.O_NOFOLLOW)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        os.close(descriptor)
        return None
    return descriptor


@functools.cache
def _remove_abandoned(parent: Path) -> None:
    """Once in a process, clear away what a killed one left."""
    for root in parent.iterdir():
        with contextlib.suppress(OSError):
            old = time.time() - root.lstat().st_mtime > _YOUNGEST_ABANDONED
            if old and not (root / _KEPT).exists() and (lock := _lock(root)) is not None:
                _move_user_folders_into(root)
                remove_tree(root)
                os.close(lock)


def _move_user_folders_into(root: Path) -> None:
    """To be kept or removed with it. Where they are, macOS lets nobody remove a `TemporaryItems` folder in them."""
    for folder in filter(os.path.lexists, _macos_subfolders(root)):
        try:
            folder.rename(root / f"user-{folder.parent.name}")
        except OSError:
            remove_tree(folder)


def remove_tree(root: Path) -> None:
    """Remove a folder whatever its modes and depth, following no link."""
    try:
        shutil.rmtree(root)
    except (OSError, RecursionError):
        try:
            _remove_stubborn(root)
        except OSError as error:
            log.warning("The workspace %s could not be removed: %s", root, error)


def _remove_stubborn(root: Path) -> None:
    if not os.path.lexists(root):
        return
    _clear_flags(root)
    root.chmod(0o700)
    pending = [root]
    while pending:
        folder = pending.pop()
        for entry in list(os.scandir(folder)):
            _clear_flags(entry.path)
            if entry.is_dir(follow_symlinks=False):
                os.chmod(entry.path, 0o700)
                # Moving each folder to the top keeps every path short, however deep the tree is.
                pending.append(Path(entry.path).rename(root / os.urandom(8).hex()))
            else:
                if sys.platform == "win32":
                    os.chmod(entry.path, 0o600)
                os.unlink(entry.path)
        if folder != root:
            folder.rmdir()
    root.rmdir()


def _clear_flags(path: str | Path) -> None:
    """On macOS, a file that was locked with `chflags uchg` can't be changed or removed."""
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):
            os.lchflags(path, 0)
