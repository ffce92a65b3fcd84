"""The time limit of one turn, which the model calls and the built-in tools share."""

import time

from skilleval.harnesses.event_loop import OutOfTime
from skilleval.workspace.workspace import Workspace


class Clock:
    """Measures the seconds that a turn has used of its `limit`."""

    def __init__(self, limit: float, workspace: Workspace) -> None:
        self.limit, self._workspace = limit, workspace
        self._start = time.monotonic()

    @property
    def used(self) -> float:
        return time.monotonic() - self._start

    @property
    def left(self) -> float:
        return self.limit - self.used

    def set_back(self, used: float) -> None:
        """Set the time used back to `used`, so that a delay that the agent did not cause is not counted."""
        self._start = time.monotonic() - used

    def check(self) -> None:
        """Raise if the run was stopped or the time is up."""
        self._workspace.raise_if_cancelled()
        if self.left <= 0:
            raise OutOfTime
