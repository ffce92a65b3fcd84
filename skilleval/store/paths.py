"""The paths within a store, and the lock on its committed files."""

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
    """The files of the store at `root`. Those under `local` stay out of git."""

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
        """A suite's folder. No safe name has a `+`, so two suites never share one, even where case is ignored."""
        return self.root / (suite if _SAFE.fullmatch(suite) else _file_name(suite))

    def file_of(self, suite: str, model: str | None, format: str) -> Path:
        """A model's committed file, or for `None` the suite's own."""
        return self.folder_of(suite) / ".".join(("results", *([] if model is None else [_file_name(model)]), format))

    def make(self) -> None:
        """Create the store's folders. The marker keeps agents out, so it comes before any result."""
        if self.root.is_dir() and (skill_file(self.root) or (self.root / ".git").is_dir()):
            raise StoreError(f"{self.root} is a skill or a whole checkout. Give the store a folder of its own.")
        try:
            self.local.mkdir(parents=True, exist_ok=True)
            _write_if_missing(
                self.root / STORE_MARKER, "Results of skilleval. Commit this file: it keeps agents out of here.\n"
            )
            _write_if_missing(self.local / ".gitignore", "*\n")
        except OSError as error:
            raise StoreError(f"{self.root} can't be made a store: {error}. Name a folder you can write.") from None

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the lock under which a committed file is read, changed and written."""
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


def _file_name(name: str) -> str:
    return f"{re.sub(r'[^a-z0-9]+', '-', name.lower()).strip('-')[:40]}+{short_digest(name)}"


def _write_if_missing(path: Path, text: str) -> None:
    if not (path.exists() and path.stat().st_size):
        path.write_bytes(text.encode())
