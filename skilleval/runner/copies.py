"""The read-only copies of skills that the workspaces of one run share."""

import contextlib
import threading
from pathlib import Path

from skilleval.harnesses.api.agent import ApiAgent
from skilleval.harnesses.protocol import Harness
from skilleval.workspace.shared_copies import SharedCopies
from skilleval.workspace.workspace import Workspace


class Copies(contextlib.ExitStack):
    """A copy lacks whatever its workspace hides, so only workspaces that hide the same paths share one."""

    def __init__(self) -> None:
        super().__init__()
        self._lock = threading.Lock()
        self._by_hidden: dict[tuple[Path, ...], SharedCopies] = {}

    def without(self, hidden: tuple[Path, ...]) -> SharedCopies:
        with self._lock:
            if (shared := self._by_hidden.get(hidden)) is None:
                shared = self._by_hidden[hidden] = self.enter_context(SharedCopies())
            return shared


def lent(workspace: Workspace, copies: Copies | None, harness: Harness) -> Workspace:
    """The workspace, set to link its skills from `copies`. Without those it makes its own."""
    # ApiAgent's file tools read only the copies that lie beside its own workspace.
    if copies is not None and workspace.skills and not isinstance(harness, ApiAgent):
        workspace._shared = copies.without(workspace.hide)
    return workspace
