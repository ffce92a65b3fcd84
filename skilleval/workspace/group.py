"""Workspaces that read each skill once and are closed together."""

import contextlib
import threading
import weakref
from typing import Protocol, Self

from skilleval.workspace.skills.sources import SourceCache


class _Closable(Protocol):
    def close(self) -> None: ...


class WorkspaceGroup:
    """Makes the copies of skills cheap for many workspaces. Use it in a `with` block, from any threads.

    Pass it to each `Workspace` as `group=`. A skill is then read once, so all of them get the same version. Each still
    has a private copy, but one that is done with is restored and used again. The fingerprint of a check or of an
    agent's function is taken once too.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._cache: SourceCache | None = SourceCache(reuses_copies=True)  # A later workspace makes its own copies.
        self._members: weakref.WeakSet[_Closable] = weakref.WeakSet()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the workspaces that are still open, which ends their programs, and then remove the copies."""
        with self._lock:
            cache, self._cache = self._cache, None
            members = list(self._members)
        with contextlib.ExitStack() as stack:
            if cache:
                stack.callback(cache.close)
            for member in members:
                stack.callback(member.close)

    def _add(self, workspace: _Closable) -> None:
        with self._lock:
            self._members.add(workspace)
