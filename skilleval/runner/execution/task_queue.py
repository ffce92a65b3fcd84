"""Whose turn it is: the waiting tasks of each harness, and how the slots are shared between them."""

from collections import deque
from collections.abc import Callable, Iterable
from typing import Literal

from skilleval.harnesses.base import Harness
from skilleval.harnesses.retries import remaining_pause
from skilleval.runner.task import AnyJob, Task

Timing = Literal["now", "wait", "last"]
"""Whether a task may start, must wait and hold up those behind it, or goes to the end of its harness's queue."""


class HarnessQueue:
    """One harness's jobs. They start in order, and the tasks that follow from a result go before any new job."""

    def __init__(self, harness: Harness | None) -> None:
        self.harness = harness
        self.jobs: deque[AnyJob] = deque()
        self.waiting: deque[tuple[AnyJob, Task]] = deque()
        self.postponed: deque[tuple[AnyJob, Task]] = deque()
        self.flying = self.last_turn = 0

    def has_work(self) -> bool:
        return bool(self.waiting or self.jobs or self.postponed)


class TaskQueue:
    """A free slot goes to the harness that has the fewest, so a slow or failing one never takes the others' share."""

    def __init__(self, jobs: Iterable[AnyJob]) -> None:
        lanes: dict[int, HarnessQueue] = {}
        for job in jobs:
            harness = task.harness if (task := job.sample()) else None
            if id(harness) not in lanes:
                lanes[id(harness)] = HarnessQueue(harness)
            lanes[id(harness)].jobs.append(job)
        self._lanes = list(lanes.values())
        self._turns = 0

    def have_work(self) -> bool:
        return any(map(HarnessQueue.has_work, self._lanes))

    def take(self, timing: Callable[[Task], Timing] | None = None) -> tuple[HarnessQueue, AnyJob, Task] | None:
        """The next task that may start, by `timing` and its harness's rate limit. Without `timing`, any task."""
        lanes = [lane for lane in self._lanes if timing is None or not remaining_pause(lane.harness)]
        while ready := [lane for lane in lanes if lane.has_work()]:
            lane = ready[0] if len(ready) == 1 else min(ready, key=lambda each: (each.flying, each.last_turn))
            if lane.jobs and not lane.waiting:
                job = lane.jobs.popleft()
                lane.waiting.extend([(job, task) for task in job.start()])
                continue
            tasks = lane.waiting or lane.postponed
            when = timing(tasks[0][1]) if timing else "now"
            if when == "wait":
                lanes.remove(lane)
            elif when == "last" and tasks is lane.waiting:
                lane.postponed.append(tasks.popleft())
            else:
                lane.last_turn = self._turns = self._turns + 1
                return lane, *tasks.popleft()
        return None
