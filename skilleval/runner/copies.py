"""The read-only copies of skills that the workspaces of one run share."""

import contextlib
import threading
import weakref
from pathlib import Path

from skilleval.workspace.skills import SharedCopies
from skilleval.workspace.workspace import Workspace


class Copies:
    """A copy lacks whatever its workspace hides, so only workspaces that hide the same paths share one."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._by_hidden: dict[tuple[Path, ...], SharedCopies] = {}
        self._borrowers: dict[threading.Thread, weakref.ref[Workspace]] = {}
        self._closed = False

    def lend(self, workspace: Workspace) -> None:
        with self._lock:
            if self._closed:
                return
            self._borrowers[threading.current_thread()] = weakref.ref(workspace)
            if workspace.skills:
                if workspace.hide not in self._by_hidden:
                    self._by_hidden[workspace.hide] = SharedCopies()
                workspace._shared = self._by_hidden[workspace.hide]

    def close(self) -> None:
        """Remove the copies, and before them the workspace of any task that is left behind, with its programs."""
        with self._lock:
            self._closed = True
        with contextlib.ExitStack() as stack:
            for shared in self._by_hidden.values():
                stack.push(shared)
            for borrower in self._borrowers.values():
                if workspace := borrower():
                    workspace._shared = None
                    stack.callback(workspace.close)


def lent(workspace: Workspace, copies: Copies | None) -> Workspace:
    """The workspace, set to link its skills from `copies` and to end with them. Without those it makes its own."""
    if copies is not None:
        copies.lend(workspace)
    return workspace
