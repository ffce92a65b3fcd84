"""Recording what an agent changed in a workspace, within size limits, and making those changes again to regrade."""

import os
import stat
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Literal

from attrs import Factory, define, evolve

from skilleval.core import validators
from skilleval.core.errors import ArgumentError, RebuildError, WorkspaceError
from skilleval.core.secrets import redact
from skilleval.core.trial import ChangedFile, Changes
from skilleval.fingerprints import files
from skilleval.reading import paths
from skilleval.reading.paths import from_native, to_native
from skilleval.workspace.contents import Stamp, file_stamp, read_bytes, walk
from skilleval.workspace.skills.copies import Copy
from skilleval.workspace.skills.installed import InstalledSkills
from skilleval.workspace.spool import spool_content
from skilleval.workspace.tempdir import remove_tree

MAX_FILE_BYTES = 2 * 1024 * 1024
MAX_TOTAL_BYTES = 10 * 1024 * 1024
MAX_FILES = 200

_PACKAGE_FOLDERS = {"node_modules", "site-packages", ".venv", "venv", "__pycache__", "target", "vendor", ".cache"}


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
            relative = from_native(prefix + name)
            if not stat.S_ISDIR(status.st_mode):
                found.files[relative] = file_stamp(status)
            elif name == ".git":
                found.git.update(git_stamps(root, relative))
            else:
                found.folders[relative] = stat.S_IMODE(status.st_mode)
                pending.append(f"{prefix}{name}/")
    return found


def git_stamps(root: Path, relative: str) -> Iterator[tuple[str, Stamp]]:
    """The stamps of the files in a `.git` folder."""
    # `info/exclude` is left out, since we add the skills to it.
    inside = walk(root / to_native(relative))
    return ((f"{relative}/{name}", stamp) for name, stamp in inside if name != "info/exclude")


def content_digest(root: Path, state: FolderState) -> str:
    """The digest of all files outside `.git`, to tell whether a set-up made the same ones twice."""
    names = (name for name in sorted(state.files) if not files.is_incidental(Path(name)))
    found = [(name, _entry_digest(root / to_native(name))) for name in names]
    return files.short_digest(ascii(found))


def _entry_digest(path: Path) -> str:
    try:
        if path.is_symlink():
            return os.readlink(path)
        return files.file_digest(path, exact=True) if path.is_file() else "missing"
    except OSError:
        return "unreadable"


def capture_changes(root: Path, before: FolderState, skills: InstalledSkills, secrets: Collection[str]) -> Changes:
    """Record what differs from `before` and from the skills as they were installed, apart from their caches."""
    now, copies = scan_folder(root), {name: copy for name, copy in skills.paths.items() if copy}
    ours, inside = {*skills.folders, *(skills.paths.keys() - copies)}, tuple(f"{name}/" for name in copies)
    differences = _differences(_with_copies(before, copies), now, ours)
    found = [file for file in differences if not (file.path.startswith(inside) and "__pycache__" in file.path)]
    found.sort(key=lambda file: (_is_in_package_folder(file.path), file.path))
    problems = ["a folder can't be read"] if now.unreadable else []
    if now.git != before.git:
        problems.append("the agent changed the git repository, which is not kept")
    if skills.has_changes_beside():
        problems.append("the agent changed a plugin or a skill outside the workspace, which is not kept")
    if len(found) > MAX_FILES:
        problems.append(f"the agent changed {len(found):,} files, and {MAX_FILES} are kept")
    recorded, room = [], MAX_TOTAL_BYTES
    for file in found[:MAX_FILES]:
        file, problem = _with_content(file, root, min(room, MAX_FILE_BYTES), secrets)
        room -= (file.size or 0) if file.digest else 0
        if (name := redact(file.path, secrets)) != file.path:
            file, problem = evolve(file, path=name), "had a secret in its name, which is not kept"
        recorded.append(file)
        problems += [f"{name} {problem}"] if problem else []
    return Changes(
        files=tuple(sorted(recorded, key=lambda file: file.path)),
        omitted=len(found) - len(recorded),
        obstacle=problems[0] if problems else None,
    )


def _with_copies(state: FolderState, copies: Mapping[str, Copy]) -> FolderState:
    state = evolve(state, files=dict(state.files), folders=dict(state.folders)) if copies else state
    for path, copy in copies.items():
        for name, stamp in (copy.stamps | copy.edited).items():
            if stat.S_ISDIR(stamp[3]):
                state.folders[path + from_native(name)] = stat.S_IMODE(stamp[3])
            else:
                state.files[path + from_native(name)] = stamp[:4]
    return state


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


def _with_content(
    file: ChangedFile, root: Path, limit: int, secrets: Collection[str]
) -> tuple[ChangedFile, str | None]:
    """Add a file's content or a link's target. Also returns the reason, if any, why it can't be made again."""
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
    problem = None
    if clean != data:
        problem = "held a secret, which is not kept"
    elif os.fsencode(root.parent) in data:
        problem = "names the workspace's own path, which a rebuilt one would not have"
    if file.kind == "link":
        return evolve(file, target=clean.decode("utf-8", "surrogateescape")), problem
    digest = files.bytes_digest(clean)
    return evolve(file, digest=digest, content=spool_content(clean, digest)), problem


def _is_in_package_folder(name: str) -> bool:
    return not _PACKAGE_FOLDERS.isdisjoint(name.split("/")[:-1])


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
