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
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.reading.paths import real_path
from skilleval.workspace.disk_space import SpaceWatch

log = logging.getLogger("skilleval")

_KEPT = "kept"
_ABANDONED_AFTER = 60  # seconds; a younger folder's owner may not have locked it yet


MACOS_SUFFIX_VARIABLE = "DIRHELPER_USER_DIR_SUFFIX"
MACOS_SUBFOLDER_PREFIX = "skilleval."

_USER_DIR, _USER_TEMP_DIR, _USER_CACHE_DIR = 65536, 65537, 65538  # `_CS_DARWIN_...`; Python has no names for them


class TempDir:
    """The folders of one workspace, under `root`.

    `work` is the agent's working directory, `home` and `temp` are its private ones, and `skills` holds the copies
    that don't lie in `work`. On macOS, `user_folders` are its subfolders of the user's temp and cache folders.
    """

    def __init__(self, *, keep: bool) -> None:
        location = _temp_folder()
        self.keep, self.space = keep, SpaceWatch(str(location))
        self.root = _make_root(location)
        self._lock = _lock(self.root)
        self.work, self.home, self.temp, self.skills = own_folders(self.root / "work")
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
            self.space.ran_out()  # Tell the other workspaces, before the removal frees the disk.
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


def own_folders(work: Path) -> tuple[Path, Path, Path, Path]:
    """The `work`, `home`, `temp` and `skills` folders of the workspace at `work`. Its agent may write in all four."""
    return work, work.with_name("home"), work.with_name("tmp"), work.with_name("skills")


def macos_user_folders() -> list[Path]:
    """The folders that macOS gives each user for temporary files and caches. Empty on other systems.

    `mktemp`, Foundation, Java and clang use them whatever `TMPDIR` says. All of the user's programs share them, so a
    workspace gets a subfolder in each, which macOS returns instead when `MACOS_SUFFIX_VARIABLE` is set.
    """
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
    """The subfolders of `macos_user_folders` that belong to the workspace at `root`."""
    return [folder / f"{MACOS_SUBFOLDER_PREFIX}{root.name}" for folder in macos_user_folders()]


def _temp_folder() -> Path:
    temp = real_path(tempfile.gettempdir())
    # Below the usual one of macOS, a program's TMPDIR would take 84 of the 103 bytes that a socket's path may have.
    if temp in macos_user_folders() and os.access("/tmp", os.W_OK):
        return real_path("/tmp")
    return temp


def _make_root(location: Path) -> Path:
    user = os.getuid() if sys.platform != "win32" else "workspaces"
    parent = location / f"skilleval-{user}"
    for _ in range(100):
        # Another workspace may remove the empty parent at any point in here.
        with contextlib.suppress(FileNotFoundError):
            with contextlib.suppress(FileExistsError):
                parent.mkdir(mode=0o700)
            status = parent.lstat()
            if not stat.S_ISDIR(status.st_mode) or (sys.platform != "win32" and status.st_uid != user):
                raise WorkspaceError(f"{parent} is not a folder of yours. Remove it, or set TMPDIR to another folder.")
            _remove_abandoned(parent)
            return Path(tempfile.mkdtemp(prefix="w", dir=parent))
    raise WorkspaceError(f"{parent} can't be made. Set TMPDIR to a folder that exists.")


def _lock(folder: Path) -> int | None:
    """Lock a folder to mark it as in use. Returns the descriptor to close, or `None` if it is locked already."""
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
    """Remove the workspaces that a killed process left. This runs once in a process."""
    for root in parent.iterdir():
        with contextlib.suppress(OSError):
            old = time.time() - root.lstat().st_mtime > _ABANDONED_AFTER
            if old and not (root / _KEPT).exists() and (lock := _lock(root)) is not None:
                _move_user_folders_into(root)
                remove_tree(root)
                os.close(lock)


def _move_user_folders_into(root: Path) -> None:
    """Move a workspace's macOS subfolders into it. macOS can't remove a `TemporaryItems` folder where they are."""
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
            _force_remove(root)
        except OSError as error:
            log.warning("The workspace %s could not be removed: %s", root, error)


def _force_remove(root: Path) -> None:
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
    """Unlock a file that was locked with `chflags uchg` on macOS, so that it can be removed."""
    if sys.platform == "darwin":
        with contextlib.suppress(OSError):
            os.lchflags(path, 0)
