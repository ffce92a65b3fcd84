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
from skilleval.workspace.contents import real
from skilleval.workspace.space import SpaceWatch

log = logging.getLogger("skilleval")

_KEPT = "kept"
_YOUNGEST_ABANDONED = 60  # seconds; a younger folder's owner may not have locked it yet


class Folder:
    """`work` is the agent's directory. `home` and `temp` are its own too; `skills` holds the read-only copies."""

    def __init__(self, *, keep: bool) -> None:
        self.keep, self.space = keep, SpaceWatch()
        self.root = _make_root()
        self._lock = _lock(self.root)
        self.work, self.home, self.temp, self.skills = (self.root / n for n in ("work", "home", "tmp", "skills"))
        for folder in (self.work, self.home, self.temp):
            folder.mkdir()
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
        if not self.keep:
            remove_tree(self.root)
            with contextlib.suppress(OSError):
                self.root.parent.rmdir()


def _make_root() -> Path:
    user = os.getuid() if sys.platform != "win32" else "workspaces"
    parent = real(tempfile.gettempdir()) / f"skilleval-{user}"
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
                remove_tree(root)
                os.close(lock)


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
    root.chmod(0o700)
    pending = [root]
    while pending:
        folder = pending.pop()
        for entry in list(os.scandir(folder)):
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
