"""Workspaces that share their copies of skills and are closed together."""

import contextlib
import threading
import weakref
from typing import Protocol, Self

from skilleval.workspace.skills import SkillCache


class _Closable(Protocol):
    def close(self) -> None: ...


class WorkspaceGroup:
    """Lets many workspaces share one read-only copy of each skill. Use it in a `with` block, from any threads.

    Pass it to each `Workspace` as `group=`. A skill is then read once, so all of them get the same version. Only a
    sandbox keeps an agent from changing a copy, so a workspace without one makes its own, as does one that is kept.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._cache: SkillCache | None = SkillCache()  # A workspace that joins after the end makes its own copies.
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
