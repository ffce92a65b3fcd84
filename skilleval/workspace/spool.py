"""Keeping the content of changed files on disk, so that thousands of trials hold next to no memory.

It lies in nameless temporary files, each of which goes when the last trial that points into it does.
"""

import os
import sys
import tempfile
import threading
import weakref

from skilleval.core.trial import Content
from skilleval.workspace.digests.files import of_bytes

_SMALL = 256  # bytes, about what it takes to remember a place on disk
_FULL = 64 * 1024 * 1024


class _Spool:
    def __init__(self) -> None:
        with tempfile.TemporaryFile() as file:
            self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)
        self.size = 0


class _Kept:
    """Call it for the content. Pickling takes the content along."""

    __slots__ = ("__weakref__", "_data", "_place")

    def __init__(self, data: bytes, place: tuple[_Spool, int, int] | None = None) -> None:
        self._data, self._place = data, place

    def __call__(self) -> bytes:
        if self._place is None:
            return self._data
        spool, offset, size = self._place
        return os.pread(spool.descriptor, size, offset)

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return keep, (self(),)


_lock = threading.Lock()
_by_digest: "weakref.WeakValueDictionary[str, _Kept]" = weakref.WeakValueDictionary()
_open: "weakref.WeakValueDictionary[int, _Spool]" = weakref.WeakValueDictionary()


def keep(data: bytes, digest: str | None = None) -> Content:
    if len(data) <= _SMALL or sys.platform == "win32":
        return _Kept(data)
    digest = digest or of_bytes(data)
    with _lock:
        if (kept := _by_digest.get(digest)) is None:
            kept = _by_digest[digest] = _written(data) or _Kept(data)
        return kept


def _written(data: bytes) -> _Kept | None:
    try:
        # By process, as a forked child must not write where its parent will.
        spool = _open.get(os.getpid())
        if spool is None or spool.size > _FULL:
            spool = _open[os.getpid()] = _Spool()
        if os.pwrite(spool.descriptor, data, spool.size) < len(data):
            return None
    except OSError:
        return None
    spool.size += len(data)
    return _Kept(b"", (spool, spool.size - len(data), len(data)))
