"""Noticing that the workspaces' disk is full, since a write that fails then is not the agent's fault.

All workspaces share the disk, and the one that filled it may be gone by the time another is graded. So when one of
them sees a full disk, that counts for all that are open in this process.
"""

import os
import sys
import time
import weakref
from typing import ClassVar

from skilleval.core.errors import ErrorKind, WorkspaceError

_MIN_FREE_BYTES = 16 * 1024 * 1024  # A file system refuses writes before it reports no room at all.
_TIMEOUT = 30  # seconds


class DiskFull(WorkspaceError):
    """The disk was full at some time while a workspace was open."""

    kind = ErrorKind.DISK_FULL


class SpaceWatch:
    """Watches the disk for one workspace, from before its folder is made until it is removed."""

    _last_full = -float("inf")
    _saw_full_disk: ClassVar["weakref.WeakSet[SpaceWatch]"] = weakref.WeakSet()

    def __init__(self, folder: str) -> None:
        self._folder = folder
        # Workspaces that saw a full disk are about to be removed. Wait for that, or every queued trial would fail.
        deadline = time.monotonic() + _TIMEOUT
        while self._saw_full_disk and time.monotonic() < deadline:
            time.sleep(0.05)
        self._since = time.monotonic()

    def ran_out(self) -> bool:
        if _is_full(self._folder):
            SpaceWatch._last_full = time.monotonic()
            self._saw_full_disk.add(self)
        return SpaceWatch._last_full >= self._since

    def require_room(self) -> None:
        if self.ran_out():
            raise DiskFull(
                f"The disk of {self._folder} was full during this run. Free some space, set TMPDIR to a larger disk, "
                "or look for an agent that writes without end."
            )

    def close(self) -> None:
        self._saw_full_disk.discard(self)


def _is_full(folder: str) -> bool:
    if sys.platform == "win32":
        return False
    try:
        disk = os.statvfs(folder)
    except OSError:
        return False
    # A file system that has no fixed size, or no fixed number of files, reports 0 for it.
    least = min(_MIN_FREE_BYTES, disk.f_blocks * disk.f_frsize // 100)
    return disk.f_bavail * disk.f_frsize < least or (disk.f_files > 0 and disk.f_favail == 0)
