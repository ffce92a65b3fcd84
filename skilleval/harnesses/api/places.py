"""Where the file tools may go. They run outside the sandbox, so every path is checked with its links followed."""

from pathlib import Path

from skilleval.core.errors import WorkspaceError
from skilleval.harnesses.api.skills import SkillShelf
from skilleval.harnesses.api.tool import ToolFailure
from skilleval.reading.paths import from_native
from skilleval.workspace.contents import describe, read_bytes, resolve
from skilleval.workspace.workspace import Workspace


class Places:
    def __init__(self, workspace: Workspace, shelf: SkillShelf) -> None:
        self._workspace, self._shelf = workspace, shelf

    def readable(self, written: str) -> Path:
        """The real path, which is in the workspace or in a linked skill."""
        roots = [self._workspace.path, *self._shelf.link()]
        if "\0" in written:
            raise ToolFailure("A path can't hold a NUL character.")
        path = resolve(self._workspace.path, written)
        if not any(path.is_relative_to(root) for root in roots):
            raise ToolFailure(f"{written} is outside the working directory, {self._workspace.path}.")
        return path

    def writable(self, written: str) -> Path:
        """The real path in the workspace of a regular file, or of none yet."""
        path = self.readable(written)
        if not path.is_relative_to(self._workspace.path):
            raise ToolFailure(f"{written} is part of a skill, which is read-only.")
        if (found := describe(self._workspace.path, path)) not in (None, "a file"):
            raise ToolFailure(f"{written} is {found}, not a file.")
        return path

    def content(self, written: str) -> bytes:
        path = self.readable(written)
        try:
            return read_bytes(path.parent, from_native(path.name))
        except WorkspaceError as error:
            raise ToolFailure(str(error)) from None

    def shown(self, path: Path) -> str:
        """A real path as the agent knows it: from the working directory, and through the link if it is a skill's."""
        for copy, link in self._shelf.link().items():
            if path.is_relative_to(copy):
                path = link / path.relative_to(copy)
        return from_native(path.relative_to(self._workspace.path).as_posix())
