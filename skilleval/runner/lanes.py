"""Whose turn it is: the waiting tasks of each harness, and how the slots are shared between them."""

from collections import deque
from collections.abc import Iterable

from skilleval.harnesses.pacing import paused_for
from skilleval.harnesses.protocol import Harness
from skilleval.runner.work import AnyJob, Task


class Lane:
    """One harness's jobs. They start in order, and the tasks that follow from a result go before any new job."""

    def __init__(self, harness: Harness | None) -> None:
        self.harness = harness
        self.jobs: deque[AnyJob] = deque()
        self.waiting: deque[tuple[AnyJob, Task]] = deque()
        self.flying = self.last_turn = 0

    def has_work(self) -> bool:
        return bool(self.waiting or self.jobs)


class Lanes:
    """A free slot goes to the harness that has the fewest, so a slow or failing one never takes the others' share."""

    def __init__(self, jobs: Iterable[AnyJob]) -> None:
        lanes: dict[int, Lane] = {}
        for job in jobs:
            harness = task.harness if (task := job.sample()) else None
            if id(harness) not in lanes:
                lanes[id(harness)] = Lane(harness)
            lanes[id(harness)].jobs.append(job)
        self._lanes = list(lanes.values())
        self._turns = 0

    def have_work(self) -> bool:
        return any(map(Lane.has_work, self._lanes))

    def take(self, *, paused_too: bool = False) -> tuple[Lane, AnyJob, Task] | None:
        """The next task. A harness that is waiting out a rate limit gets none."""
        while ready := [x for x in self._lanes if x.has_work() and (paused_too or not paused_for(x.harness))]:
            lane = ready[0] if len(ready) == 1 else min(ready, key=lambda each: (each.flying, each.last_turn))
            if not lane.waiting:
                job = lane.jobs.popleft()
                lane.waiting.extend([(job, task) for task in job.start()])
            if lane.waiting:
                lane.last_turn = self._turns = self._turns + 1
                return lane, *lane.waiting.popleft()
        return None
