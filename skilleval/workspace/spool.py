"""Keeping the content of changed files on disk, so that thousands of trials need little memory.

The content goes into temporary files without a name. Each is deleted with the last trial that refers to it.
"""

import os
import sys
import tempfile
import threading
import weakref

from skilleval.core.trial import Content
from skilleval.fingerprints.files import bytes_digest

_MAX_IN_MEMORY = 256  # bytes, about what it takes to remember a location on disk
_MAX_SPOOL_SIZE = 64 * 1024 * 1024


class _Spool:
    def __init__(self) -> None:
        with tempfile.TemporaryFile() as file:
            self.descriptor = os.dup(file.fileno())
        weakref.finalize(self, os.close, self.descriptor)
        self.size = 0


class _SpooledContent:
    """A function that returns a file's content. Pickling takes the content along."""

    __slots__ = ("__weakref__", "_data", "_location")

    def __init__(self, data: bytes, location: tuple[_Spool, int, int] | None = None) -> None:
        self._data, self._location = data, location

    def __call__(self) -> bytes:
        if self._location is None:
            return self._data
        spool, offset, size = self._location
        return os.pread(spool.descriptor, size, offset)

    def __reduce__(self) -> tuple[object, tuple[bytes]]:
        return spool_content, (self(),)


_lock = threading.Lock()
_by_digest: "weakref.WeakValueDictionary[str, _SpooledContent]" = weakref.WeakValueDictionary()
_spool_by_process: "weakref.WeakValueDictionary[int, _Spool]" = weakref.WeakValueDictionary()


def spool_content(data: bytes, digest: str | None = None) -> Content:
    """Move content to disk, unless it is small or the disk is full. Equal content is stored once."""
    if len(data) <= _MAX_IN_MEMORY or sys.platform == "win32":
        return _SpooledContent(data)
    digest = digest or bytes_digest(data)
    with _lock:
        if (content := _by_digest.get(digest)) is None:
            content = _by_digest[digest] = _write(data) or _SpooledContent(data)
        return content


def _write(data: bytes) -> _SpooledContent | None:
    try:
        # By process, as a forked child must not write where its parent will.
        spool = _spool_by_process.get(os.getpid())
        if spool is None or spool.size > _MAX_SPOOL_SIZE:
            spool = _spool_by_process[os.getpid()] = _Spool()
        if os.pwrite(spool.descriptor, data, spool.size) < len(data):
            return None
    except OSError:
        return None
    spool.size += len(data)
    return _SpooledContent(b"", (spool, spool.size - len(data), len(data)))
