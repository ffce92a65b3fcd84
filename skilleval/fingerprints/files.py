"""Digests of files and folders. They depend on the content, and never on the location."""

import functools
import hashlib
import itertools
import os
import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from skilleval.fingerprints.checkout import git_output, has_converted_line_ends, ignored_files
from skilleval.fingerprints.doubts import doubt
from skilleval.reading import layout
from skilleval.reading.paths import from_native, has_settled, on_disk

_SUITE = re.compile(r"(?:.*\.)?(?:evals?|triggers)\.(?:jsonc?|jsonl|ya?ml)", re.IGNORECASE)
_GENERATED = {"__pycache__", ".DS_Store"}
_SYSTEM = re.compile(
    r"/(?:s?bin|lib(?:32|64|exec)?|etc|dev|proc|sys|run|nix|snap|System|Library|Applications|opt/homebrew"
    r"|private/etc|usr/(?:local/)?(?:s?bin|lib\w*|share|include|go))(?:/|$)"
)
_MAX_FILES, _MAX_BYTES = 50_000, 2 << 30


def short_digest(text: str) -> str:
    """A digest of 48 bits. That is enough, since it is only compared with the one that it would replace."""
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:12]


def bytes_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def file_digest(path: Path, original: str | None = None, *, exact: bool = False) -> str:
    """The digest of a file's content and executable bit, which is the only part of a mode that git keeps.

    Unless `exact` is set, line ends count as git keeps them for the file, or for the `original` that it is a copy of.
    """
    status = os.stat(path)
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    read = _read if has_settled(status) else _read.__wrapped__
    digest, with_lf = read(str(path), version)
    if with_lf and not exact and has_converted_line_ends(original or str(path)):
        digest = with_lf
    return digest + ("x" if status.st_mode & 0o100 else "")


@functools.lru_cache(16_384)
def _read(path: str, _version: tuple[int, ...]) -> tuple[str, str | None]:
    """The digest of a file. For a text file with CRLF, also the digest that it would have with LF."""
    whole, with_lf, is_text = hashlib.sha256(), None, True
    with open(path, "rb") as file:
        while chunk := file.read(1 << 20):
            chunk += file.read(1) if chunk.endswith(b"\r") else b""
            is_text = is_text and b"\0" not in chunk
            if is_text and (with_lf or b"\r\n" in chunk):
                with_lf = with_lf or whole.copy()
                with_lf.update(chunk.replace(b"\r\n", b"\n"))
            whole.update(chunk)
    return whole.hexdigest(), with_lf.hexdigest() if with_lf and is_text else None


def path_digest(path: Path) -> str:
    """The digest of a file, or of a folder without what git ignores in it. It also works for a missing path."""
    try:
        path = Path(on_disk(path))
        if path.is_dir():
            return _folder_digest(os.path.realpath(path))
        if not path.is_file():
            return "missing"
        return _too_large(path) if path.stat().st_size > _MAX_BYTES else file_digest(path)
    except OSError:
        return "unreadable"


def _folder_digest(folder: str) -> str:
    found = dict(itertools.islice(_below(folder, "", (folder,)), _MAX_FILES + 1))
    if len(found) > _MAX_FILES:
        return _too_large(folder)
    ignored = ignored_files(filter(None, found.values()))
    if sum(os.path.getsize(file) for file in found.values() if file and file not in ignored) > _MAX_BYTES:
        return _too_large(folder)
    digests = [(name, file_digest(Path(at)) if at else "link") for name, at in found.items() if at not in ignored]
    return short_digest(repr(sorted(digests)))


def _too_large(path: str | Path) -> str:
    doubt(f"it names {path}, which has more than {_MAX_FILES:,} files or {_MAX_BYTES >> 30} GB")
    return "too large"


def _below(folder: str, prefix: str, followed: tuple[str, ...]) -> Iterator[tuple[str, str | None]]:
    """Yield each file's name and path. A link that is not followed has no path."""
    with os.scandir(folder) as listing:
        children = list(listing)
    for child in children:
        name = prefix + from_native(child.name)
        # A script's folder often holds the suite too, and an edit to one case must not touch the others.
        if child.name == ".git" or child.name in _GENERATED or _SUITE.fullmatch(child.name):
            continue
        if os.path.isfile(child):
            yield name, child.path
        elif child.is_symlink():
            target = os.path.realpath(child)
            is_known = any(os.path.commonpath([target, each]) in (target, each) for each in followed)
            if os.path.isdir(target) and not is_known and is_authors_folder(target):
                yield from _below(target, f"{name}/", (*followed, target))
            else:
                yield name, None
        elif child.is_dir() and not (layout.is_store(child.path) or layout.is_environment(Path(child))):
            yield from _below(child.path, f"{name}/", followed)


def is_authors_folder(folder: str) -> bool:
    """Whether a folder's content can be an input: it is no store of results, and not the machine's."""
    return not (is_installed(folder) or is_shared_folder(folder) or layout.is_store(folder))


def is_installed(path: str) -> bool:
    """Whether a path belongs to the system or to a Python environment. Those differ on every machine."""
    return bool(_SYSTEM.match(path)) or is_in_environment(path)


def is_shared_folder(path: str) -> bool:
    """Whether a folder holds all sorts of files, such as the home and temp folders, or a tool's own in the home."""
    home, temp = os.path.expanduser("~"), tempfile.gettempdir()
    is_around = any(Path(each).is_relative_to(path) for each in (home, temp, "/tmp", "/var/tmp", "/usr/local"))
    return is_around or (path.startswith(f"{home}/.") and "/skills" not in path and not _is_below_cwd(path))


def _is_below_cwd(path: str) -> bool:
    return os.getcwd() != os.path.expanduser("~") and Path(path).is_relative_to(os.getcwd())


def is_in_environment(path: str) -> bool:
    prefixes = {sys.prefix, sys.base_prefix} - {"/", "/usr", "/usr/local"}
    folders = (Path(path), *Path(path).parents)
    return path == sys.executable or any(str(each) in prefixes or layout.is_environment(each) for each in folders)


def commit_digest(repository: Path, ref: str) -> str:
    """The id of the commit that `ref` names in a local repository. Uncommitted changes don't count."""
    return git_output(repository, "rev-parse", "--verify", "--quiet", f"{ref}^{{commit}}") or "missing"


def is_incidental(path: Path) -> bool:
    """Whether this file may differ between two checkouts of one commit. In `.git`, only the references count."""
    parts = path.parts
    if ".git" in parts[:-1]:
        return parts[parts.index(".git") + 1] not in ("HEAD", "refs", "packed-refs")
    return not _GENERATED.isdisjoint(parts)
