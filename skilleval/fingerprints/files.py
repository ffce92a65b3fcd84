"""Digests of files and folders. They depend on the content, and never on the location."""

import functools
import hashlib
import logging
import os
import re
import stat
import subprocess
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import ParamSpec

from skilleval.reading import layout
from skilleval.reading.layout import is_store
from skilleval.reading.paths import from_native, has_settled, on_disk

log = logging.getLogger("skilleval")

_SUITE = re.compile(r"(?:.*\.)?(?:evals?|triggers)\.(?:jsonc?|jsonl|ya?ml)", re.IGNORECASE)
_GENERATED = {"__pycache__", ".DS_Store"}


_Arguments = ParamSpec("_Arguments")


def unique_on_error(digest: Callable[_Arguments, str]) -> Callable[_Arguments, str]:
    """Make a digest function return a unique value instead of raising, so that no paid trial is lost.

    The result is then stored, but it is stale and never reused.
    """

    @functools.wraps(digest)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> str:
        try:
            return digest(*args, **kwargs)
        except Exception as error:
            log.info("A result will not be reused, as its fingerprint can't be taken: %r", error)
            return f"?{os.urandom(6).hex()}"

    return guarded


def short_digest(text: str) -> str:
    """A digest of 48 bits. That is enough, since it is only compared with the one that it would replace."""
    return hashlib.sha256(text.encode("utf-8", "surrogatepass")).hexdigest()[:12]


def bytes_digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def file_digest(path: Path) -> str:
    """The digest of a file's content and executable bit, which is the only part of a mode that git keeps."""
    status = os.stat(path)
    version = (status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    read = _read if has_settled(status) else _read.__wrapped__
    return read(str(path), version) + ("x" if status.st_mode & 0o100 else "")


@functools.lru_cache(16_384)
def _read(path: str, _version: tuple[int, ...]) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def path_digest(path: Path) -> str:
    """The digest of a file, or of a folder with all its content. It also works for a missing path."""
    try:
        path = Path(on_disk(path))
        if path.is_dir():
            return short_digest(repr(sorted(_below(path, ""))))
        return file_digest(path) if path.is_file() else "missing"
    except OSError:
        return "unreadable"


def _below(folder: Path, prefix: str) -> Iterator[tuple[str, str]]:
    for child in folder.iterdir():
        name, mode = prefix + from_native(child.name), child.lstat().st_mode
        # A script's folder often holds the suite too, and an edit to one case must not touch the others.
        if child.name == ".git" or child.name in _GENERATED or _SUITE.fullmatch(child.name):
            continue
        if stat.S_ISLNK(mode):
            yield name, file_digest(child) if child.is_file() else "link"
        elif stat.S_ISREG(mode):
            yield name, file_digest(child)
        elif stat.S_ISDIR(mode) and not (is_store(child) or layout.is_environment(child)):
            yield from _below(child, f"{name}/")


def commit_digest(repository: Path, ref: str) -> str:
    """The id of the commit that `ref` names in a local repository. Uncommitted changes don't count."""
    return git_output(repository, "rev-parse", "--verify", "--quiet", f"{ref}^{{commit}}") or "missing"


def git_output(folder: Path, *arguments: str) -> str | None:
    """Run git in a folder, and return its output, or `None` if it fails."""
    # In a git hook, these would point at another repository.
    env = {name: value for name, value in os.environ.items() if name not in ("GIT_DIR", "GIT_WORK_TREE")}
    try:
        done = subprocess.run(
            ["git", *arguments], cwd=folder, env=env, stdin=subprocess.DEVNULL, capture_output=True, timeout=30
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return None if done.returncode else done.stdout.decode("utf-8", "replace").strip()


def is_incidental(path: Path) -> bool:
    """Whether this file may differ between two checkouts of one commit. In `.git`, only the references count."""
    parts = path.parts
    if ".git" in parts[:-1]:
        return parts[parts.index(".git") + 1] not in ("HEAD", "refs", "packed-refs")
    return not _GENERATED.isdisjoint(parts)
