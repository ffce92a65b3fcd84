"""Copy the files that an agent left, for the judge. Only regular files are copied, up to limits on number and size."""

import os
import stat
from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.core.protocols import WorkspaceView
from skilleval.reading import paths
from skilleval.reading.layout import AGENT_FOLDERS, MEMORY_FILES
from skilleval.workspace.workspace import Workspace

_MAX_FILES = 2_000
_MAX_FILE_BYTES = 5 * 1024 * 1024
_MAX_TOTAL_BYTES = 50 * 1024 * 1024

_DEPENDENCY_FOLDERS = {"node_modules", "site-packages", ".venv", "venv", "__pycache__", "target", "vendor", ".cache"}
_READ_FLAGS = os.O_RDONLY | sum(getattr(os, flag, 0) for flag in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
_SUFFIX = ".copy"
# What an agent would load as instructions or settings, and what would hide other files from its searches.
_AUTOLOADED = {
    name.lower()
    for name in (*AGENT_FOLDERS, *MEMORY_FILES, ".mcp.json", ".env", ".git", ".gitignore", ".ignore", ".rgignore")
}


class Snapshot(Workspace):
    """A workspace with the files of `original` as they are now. Links are not followed.

    `copy_paths` maps each file's original path to the path of its copy. `gaps` says why a file is missing or cut.
    """

    def __init__(self, original: WorkspaceView) -> None:
        super().__init__(sandbox=original.sandbox, hide=original.hide, cancel=original.cancel)
        self._passed_secrets |= original.secrets
        self.changed = sorted(original.changed_files(), key=_is_dependency)
        self.gaps: dict[str, str] = dict(original.gaps) if isinstance(original, Snapshot) else {}
        self.copy_paths: dict[str, str] = {}
        try:
            self._copy_files(original)
        except BaseException:
            self.close()
            raise

    def changed_files(self) -> list[str]:
        """Return the files that the agent created, changed or deleted in the original."""
        return sorted(self.changed)

    def _copy_path(self, name: str) -> str:
        return name

    def _content(self, data: bytes) -> bytes:
        return data

    def _copy_files(self, original: WorkspaceView) -> None:
        changed, remaining = set(self.changed), _MAX_TOTAL_BYTES
        for name in sorted(original.list_files(), key=lambda name: (_is_dependency(name), name not in changed)):
            self.raise_if_cancelled()
            if len(self.copy_paths) >= _MAX_FILES or remaining <= 0:
                self.gaps[name] = "left out, as the workspace holds too much"
            else:
                remaining -= self._copy(original.path / paths.to_native(name), name, min(remaining, _MAX_FILE_BYTES))

    def _copy(self, source: Path, name: str, limit: int) -> int:
        """Copy up to `limit` bytes of one file, and return how many were copied."""
        try:
            status = source.lstat()
            if not stat.S_ISREG(status.st_mode):
                self.gaps[name] = "left out, as it is a link" if source.is_symlink() else "left out, as it is no file"
                return 0
            with open(os.open(source, _READ_FLAGS), "rb") as file:
                data = file.read(min(limit, status.st_size))
        except OSError:
            self.gaps[name] = "left out, as it can't be read"
            return 0
        if status.st_size > limit:
            self.gaps[name] = f"only the first {limit:,} of its {status.st_size:,} bytes"
        path = self._copy_path(name)
        target = self.path / paths.to_native(path)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            target.write_bytes(self._content(data))
            target.chmod(stat.S_IMODE(status.st_mode) & 0o777 | 0o400)
        except OSError as error:
            raise WorkspaceError(f"{name} can't be copied for the judge: {error}. Check TMPDIR.") from None
        self.copy_paths[name] = path
        return len(data)


class SanitizedSnapshot(Snapshot):
    """The copy that a judging agent works in. Secrets are removed, and files that it would load are renamed."""

    def _copy_path(self, name: str) -> str:
        return "/".join(part + _SUFFIX if _is_autoloaded(part) else part for part in name.split("/"))

    def _content(self, data: bytes) -> bytes:
        for secret in sorted(self._passed_secrets, key=len, reverse=True):
            data = data.replace(secret.encode("utf-8", "replace"), b"[secret]")
        return data


def _is_dependency(name: str) -> bool:
    return not _DEPENDENCY_FOLDERS.isdisjoint(name.split("/")[:-1])


def _is_autoloaded(part: str) -> bool:
    # A name that already has the suffix gets another, so that no two files get the same path.
    name = part.lower()
    while name.endswith(_SUFFIX):
        name = name.removesuffix(_SUFFIX)
    return name in _AUTOLOADED
