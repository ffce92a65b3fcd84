"""Making private copies of a listing cheaply.

A copy that a trial is done with is not removed. It is compared with how it was made, by each file's inode and times,
whatever differs is made again, and it is moved into the next workspace. So a large `node_modules` costs one `stat` for
each file in a trial, with any sandbox and on any file system.
"""

import contextlib
import os
import shutil
import stat
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from attrs import define

from skilleval.fingerprints.files import is_incidental
from skilleval.reading.paths import real_path
from skilleval.workspace.contents import file_stamp
from skilleval.workspace.skills.digest import listing_digest
from skilleval.workspace.skills.listing import Entry, Listing
from skilleval.workspace.tempdir import remove_tree

Stamp = tuple[int, int, int, int, int]
"""A `contents.Stamp`, followed by the time of the last change, which no program can set."""


@define
class Copy:
    """A copy at `path`, with the stamp of each entry as it was made. `edited` has those that we rewrote since."""

    tree: "Tree"
    path: Path
    stamps: dict[str, Stamp]
    edited: dict[str, Stamp]

    def edit(self, name: str, change: Callable[[bytes], bytes]) -> None:
        """Rewrite one file for this workspace alone."""
        file = Path(f"{self.path}{name}")
        old, mode = file.read_bytes(), self.stamps[name][3]
        if (new := change(old)) != old:
            file.unlink()
            self.edited[name] = _make(str(file), Entry(name, mode, new))

    def is_changed(self) -> bool:
        """Whether anything but caches was written since it was installed."""
        try:
            now = dict(_scan(str(self.path), lambda *_: True))
        except OSError:
            return True
        before = self.stamps | self.edited
        differing = (name for name in now.keys() | before.keys() if now.get(name, ())[:4] != before.get(name, ())[:4])
        return not all(is_incidental(Path(name)) for name in differing)

    def is_in_place(self) -> bool:
        """Whether `path` still names this copy. An agent may have removed it, or put a link on the way to it."""
        try:
            return (
                real_path(self.path) == self.path and os.lstat(self.path).st_ino == (self.stamps | self.edited)[""][2]
            )
        except OSError:
            return False


class Tree:
    """A listing, with its digest and the copies that are free to use again.

    `spare_path` returns an unused path that no agent can reach. With it, the source is read once, into a master copy.
    Without it, every copy is made from the source and none is used again.
    """

    def __init__(self, listing: Listing, spare_path: Callable[[], Path] | None) -> None:
        self.listing, self._spare_path = listing, spare_path
        self._lock = threading.Lock()
        self._digest: str | None = None
        self._master: Listing | None = None
        self._free: list[Copy] = []

    def digest(self) -> str:
        """The digest of the copies, or of what they would hold if none is made yet."""
        with self._lock:
            self._digest = self._digest or listing_digest(self.listing, self.listing)
            return self._digest

    def copy_to(self, path: Path) -> Copy:
        """Put a private copy at `path`, whose parent exists."""
        if self._spare_path is None:
            stamps = write(self.listing, path)
            self._digest = listing_digest(_copied_to(path, self.listing), self.listing)
            return Copy(self, path, stamps, {})
        with self._lock:
            if self._master is None:
                write(self.listing, master := self._spare_path())
                self._master = _copied_to(master, self.listing)
                self._digest = listing_digest(self._master, self.listing)
            used = self._free.pop() if self._free else None
        if used:
            with contextlib.suppress(OSError):  # What can't be repaired is made anew.
                stamps = write(self._master, used.path, used.stamps)
                os.rename(used.path, path)
                return Copy(self, path, stamps, {})
        return Copy(self, path, write(self._master, path), {})

    def take_back(self, copy: Copy) -> None:
        """Keep the copy of a folder for another workspace. No program may be using it."""
        if self._spare_path and stat.S_ISDIR(self.listing[0].mode) and copy.is_in_place():
            with contextlib.suppress(OSError):
                copy.path = copy.path.rename(self._spare_path())
                with self._lock:
                    self._free.append(copy)


def write(listing: Listing, path: Path, known: Mapping[str, Stamp] | None = None) -> dict[str, Stamp]:
    """Make `path` hold just what is listed, and return the stamps. Entries that have their `known` stamps are kept."""
    root, stamps = str(path), {}
    try:
        for name, stamp in _scan(root, lambda name, stamp: known.get(name) == stamp) if known else ():
            if known and known.get(name) == stamp:
                stamps[name] = stamp
            elif stat.S_ISDIR(stamp[3]):
                remove_tree(Path(root + name))
            else:
                os.unlink(root + name)
        for entry in listing:
            if entry.name not in stamps:
                stamps[entry.name] = _make(root + entry.name, entry)
    except OSError:
        if "" in stamps:
            remove_tree(path)  # A second try must not take half a copy for a whole one.
        raise
    return stamps


def _scan(root: str, should_enter: Callable[[str, Stamp], bool]) -> Iterator[tuple[str, Stamp]]:
    """Yield the name and the stamp of `root` and all below it, following no link."""
    pending = [("", _stamp(os.lstat(root)))]
    while pending:
        name, stamp = pending.pop()
        yield name, stamp
        if stat.S_ISDIR(stamp[3]) and should_enter(name, stamp):
            with os.scandir(root + name) as children:
                pending += [(f"{name}/{child.name}", _stamp(child.stat(follow_symlinks=False))) for child in children]


def _stamp(status: os.stat_result) -> Stamp:
    if stat.S_ISDIR(status.st_mode):  # A folder's times change with what is in it, which is compared anyway.
        return 0, 0, status.st_ino, status.st_mode, 0
    return *file_stamp(status), status.st_ctime_ns


def _make(path: str, entry: Entry) -> Stamp:
    if stat.S_ISLNK(entry.mode):
        os.symlink(entry.source, path)
        return _stamp(os.lstat(path))
    if stat.S_ISDIR(entry.mode):
        os.mkdir(path)
    else:
        # Clocks of file systems are coarse, and a file that is rewritten at once must still count as changed.
        modified = time.time_ns() - 2 * 10**9
        if isinstance(entry.source, bytes):
            Path(path).write_bytes(entry.source)
        else:
            shutil.copyfile(entry.source, path)
            modified = min(modified, os.stat(entry.source).st_mtime_ns)
        os.utime(path, ns=(modified, modified))
    os.chmod(path, entry.mode & 0o777 | stat.S_IRUSR)
    return _stamp(os.lstat(path))


def _copied_to(path: Path, listing: Listing) -> Listing:
    """The same listing, with the files of its copy at `path` as the sources."""
    return tuple(e._replace(source=f"{path}{e.name}") if stat.S_ISREG(e.mode) else e for e in listing)
