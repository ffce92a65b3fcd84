"""Keeping the content of changed files on disk, so that thousands of trials hold next to no memory.

It lies in nameless temporary files, each of which goes when the last trial that points into it does.
"""

import os
import stat
import sys
import tempfile
import threading
import weakref
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path
from typing import Literal

from attrs import Factory, define, evolve

from skilleval.core import validators
from skilleval.core.errors import ArgumentError, RebuildError, WorkspaceError
from skilleval.core.secrets import redact
from skilleval.core.trial import ChangedFile, Changes, Content
from skilleval.fingerprints import files
from skilleval.fingerprints.files import bytes_digest
from skilleval.reading import paths
from skilleval.reading.paths import from_native, to_native
from skilleval.workspace.contents import Stamp, file_stamp, read_bytes, walk
from skilleval.workspace.tempdir import remove_tree

# MERGED FROM workspace.capture: Finding what an agent changed in a folder, and keeping it within limits.


LARGEST_FILE = 2 * 1024 * 1024
MOST_BYTES = 10 * 1024 * 1024
MOST_FILES = 200

_INSTALLED = {"node_modules", "site-packages", ".venv", "venv", "__pycache__", "target", "vendor", ".cache"}


@define
class FolderState:
    """A folder at one moment: its `files` as `contents.walk` has them, its folders' modes, and what is in `.git`."""

    files: dict[str, Stamp] = Factory(dict)
    folders: dict[str, int] = Factory(dict)
    git: dict[str, Stamp] = Factory(dict)
    unreadable: bool = False


def scan_folder(root: Path) -> FolderState:
    found, pending = FolderState(), [""]
    while pending:
        prefix = pending.pop()
        try:
            entries = [(entry.name, entry.stat(follow_symlinks=False)) for entry in os.scandir(f"{root}/{prefix}")]
        except OSError:
            found.unreadable = True
            continue
        for name, status in entries:
            place = from_native(prefix + name)
            if not stat.S_ISDIR(status.st_mode):
                found.files[place] = file_stamp(status)
            elif name == ".git":
                found.git.update(git_stamps(root, place))
            else:
                found.folders[place] = stat.S_IMODE(status.st_mode)
                pending.append(f"{prefix}{name}/")
    return found


def git_stamps(root: Path, place: str) -> Iterator[tuple[str, Stamp]]:
    # We list the skills' links in `info/exclude`.
    inside = walk(root / to_native(place))
    return ((f"{place}/{name}", stamp) for name, stamp in inside if name != "info/exclude")


def content_digest(root: Path, state: FolderState) -> str:
    """Of all files outside `.git`, to tell whether a set-up made the same ones twice."""
    names = (name for name in sorted(state.files) if not files.is_incidental(Path(name)))
    found = [(name, _entry_digest(root / to_native(name))) for name in names]
    return files.short_digest(ascii(found))


def _entry_digest(path: Path) -> str:
    return os.readlink(path) if path.is_symlink() else files.path_digest(path)


def capture_changes(root: Path, before: FolderState, ours: Collection[str], secrets: Collection[str]) -> Changes:
    """What differs from `before`, apart from the links and folders that are `ours`."""
    now = scan_folder(root)
    found = sorted(_differences(before, now, ours), key=lambda file: (_is_installed(file.path), file.path))
    obstacles = ["a folder can't be read"] if now.unreadable else []
    if now.git != before.git:
        obstacles.append("the agent changed the git repository, which is not kept")
    if len(found) > MOST_FILES:
        obstacles.append(f"the agent changed {len(found):,} files, and {MOST_FILES} are kept")
    kept, room = [], MOST_BYTES
    for file in found[:MOST_FILES]:
        file, obstacle = _filled(file, root, min(room, LARGEST_FILE), secrets)
        room -= (file.size or 0) if file.digest else 0
        if (name := redact(file.path, secrets)) != file.path:
            file, obstacle = evolve(file, path=name), "had a secret in its name, which is not kept"
        kept.append(file)
        obstacles += [f"{name} {obstacle}"] if obstacle else []
    return Changes(
        files=tuple(sorted(kept, key=lambda file: file.path)),
        omitted=len(found) - len(kept),
        obstacle=obstacles[0] if obstacles else None,
    )


def _differences(before: FolderState, now: FolderState, ours: Collection[str]) -> Iterator[ChangedFile]:
    for name, stamp in now.files.items():
        if name not in ours and stamp != before.files.get(name):
            size, mode = stamp[0], stamp[3]
            change: Literal["made", "changed"] = "changed" if name in before.files else "made"
            if stat.S_ISREG(mode):
                yield ChangedFile(path=name, change=change, mode=mode & 0o777, size=size)
            else:
                yield ChangedFile(path=name, change=change, kind=_kind(mode))
    for name in before.files.keys() - now.files.keys():
        yield ChangedFile(path=name, change="deleted", kind=_kind(before.files[name][3]))
    for name in before.folders.keys() - now.folders.keys():
        yield ChangedFile(path=name, change="deleted", kind="folder")
    occupied = {name.rpartition("/")[0] for name in (*now.files, *now.folders)}
    for name, mode in now.folders.items():
        if name in before.folders:
            if mode != before.folders[name]:
                yield ChangedFile(path=name, change="changed", kind="folder", mode=mode & 0o777)
        # An ordinary folder follows from what is in it.
        elif name not in ours and (name not in occupied or mode & 0o777 not in (0o755, 0o775)):
            yield ChangedFile(path=name, change="made", kind="folder", mode=mode & 0o777)


def _kind(mode: int) -> Literal["file", "link", "other"]:
    return "file" if stat.S_ISREG(mode) else "link" if stat.S_ISLNK(mode) else "other"


def _filled(file: ChangedFile, root: Path, limit: int, secrets: Collection[str]) -> tuple[ChangedFile, str | None]:
    """With its content or target, and what stands in the way of making it again."""
    if file.change == "deleted" or file.kind == "folder":
        return file, None
    if file.kind == "other":
        return file, "is a pipe, socket or device"
    if (file.size or 0) > limit:
        return file, "is over the cap on what is kept"
    try:
        if file.kind == "link":
            data = os.fsencode(os.readlink(root / to_native(file.path)))
        else:
            data = read_bytes(root, file.path)
    except (OSError, WorkspaceError):
        return file, "can't be read"
    clean = data
    for secret in sorted(secrets, key=len, reverse=True):
        clean = clean.replace(secret.encode("utf-8", "replace"), b"[secret]")
    obstacle = None
    if clean != data:
        obstacle = "held a secret, which is not kept"
    elif os.fsencode(root.parent) in data:
        obstacle = "names the workspace's own path, which a rebuilt one would not have"
    if file.kind == "link":
        return evolve(file, target=clean.decode("utf-8", "surrogateescape")), obstacle
    digest = files.bytes_digest(clean)
    return evolve(file, digest=digest, content=spool_content(clean, digest)), obstacle


def _is_installed(name: str) -> bool:
    return not _INSTALLED.isdisjoint(name.split("/")[:-1])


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
        return spool_content, (self(),)


_lock = threading.Lock()
_by_digest: "weakref.WeakValueDictionary[str, _Kept]" = weakref.WeakValueDictionary()
_open: "weakref.WeakValueDictionary[int, _Spool]" = weakref.WeakValueDictionary()


def spool_content(data: bytes, digest: str | None = None) -> Content:
    if len(data) <= _SMALL or sys.platform == "win32":
        return _Kept(data)
    digest = digest or bytes_digest(data)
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


def apply_changes(files: Sequence[ChangedFile], root: Path) -> None:
    """Make an agent's changes again in the fresh workspace at `root`, or raise `RebuildError`."""
    try:
        for file in sorted(files, key=lambda file: (file.change != "deleted", file.path)):
            _apply_change(file, _target_path(root, file))
        # Last, as a folder may have been left read-only.
        for file in reversed(files):
            if file.kind == "folder" and file.mode is not None and not (path := _target_path(root, file)).is_symlink():
                path.chmod(file.mode)
    except (OSError, ArgumentError) as error:
        raise RebuildError(f"its files can't be made again: {error}") from None


def _target_path(root: Path, file: ChangedFile) -> Path:
    # A history may come from another machine, so nothing in it may lead out of the workspace.
    target = root / paths.to_native(file.path)
    if validators.workspace_path(file.path) == "." or not paths.real_path(target.parent).is_relative_to(root):
        raise RebuildError(f"{file.path} leads out of the workspace")
    return target


def _apply_change(file: ChangedFile, target: Path) -> None:
    if target.is_symlink() or target.is_file():
        target.unlink()
    elif file.change == "deleted":
        remove_tree(target)
    if file.change == "deleted":
        return
    (target if file.kind == "folder" else target.parent).mkdir(parents=True, exist_ok=True)
    if file.kind == "link":
        os.symlink(paths.to_native(file.target or ""), target)
    elif file.kind != "folder":
        if (data := file.read()) is None:
            raise RebuildError(f"the content of {file.path} is not in the history")
        target.write_bytes(data)
        target.chmod(0o644 if file.mode is None else file.mode)
