"""Where things lie in a store, and the lock on them."""

import contextlib
import re
from collections.abc import Iterator
from pathlib import Path

from attrs import frozen

from skilleval.core.errors import StoreError
from skilleval.fingerprints.files import short_digest
from skilleval.reading.layout import STORE_MARKER
from skilleval.reading.skill_file import skill_file

_SAFE = re.compile(r"(?!(?:con|prn|aux|nul|com\d|lpt\d)(?:\.|$))[a-z0-9](?:[a-z0-9._-]{0,78}[a-z0-9])?")
_LOCK_TIMEOUT = 120  # seconds


@frozen
class StorePaths:
    root: Path

    @property
    def local(self) -> Path:
        return self.root / ".history"

    @property
    def database(self) -> Path:
        return self.local / "history.sqlite"

    def run_lock(self, run: str) -> Path:
        return self.local / "running" / f"{short_digest(run)}.lock"

    def folder_of(self, suite: str) -> Path:
        """No safe name has a `+`, so no two suites meet, even where the file system ignores case."""
        if _SAFE.fullmatch(suite):
            return self.root / suite
        return self.root / f"{re.sub(r'[^a-z0-9]+', '-', suite.lower()).strip('-')[:40]}+{short_digest(suite)}"

    def make(self) -> None:
        """Make what is missing. The marker keeps agents out, so it comes before any result."""
        if self.root.is_dir() and (skill_file(self.root) or (self.root / ".git").is_dir()):
            raise StoreError(f"{self.root} is a skill or a whole checkout. Give the store a folder of its own.")
        try:
            self.local.mkdir(parents=True, exist_ok=True)
            _ensure(self.root / STORE_MARKER, "Results of skilleval. Commit this file: it keeps agents out of here.\n")
            _ensure(self.local / ".gitignore", "*\n")
        except OSError as error:
            raise StoreError(f"{self.root} can't be made a store: {error}. Name a folder you can write.") from None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Held for each read, change and write of a committed file."""
        import filelock

        lock = filelock.FileLock(self.local / "write.lock", timeout=_LOCK_TIMEOUT)
        try:
            lock.acquire()
        except OSError as error:
            raise StoreError(f"{self.root} can't be locked: {error} Check for a process that hangs.") from None
        try:
            yield
        finally:
            lock.release()


def _ensure(path: Path, text: str) -> None:
    if not (path.exists() and path.stat().st_size):
        path.write_bytes(text.encode())
