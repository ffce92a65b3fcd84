"""Workers, which run tasks for the scheduler, and the two kinds that use threads of the caller's process."""

import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from typing import Protocol, TypeAlias, TypeVar

from attrs import frozen

from skilleval.harnesses.retries import remaining_pause
from skilleval.runner.task import Result, Task
from skilleval.workspace.group import WorkspaceGroup

POLL_SECONDS = 0.05

Value = TypeVar("Value")


@frozen
class Finished:
    """The task returned."""

    result: Result


@frozen
class Crashed:
    """The task raised, or never reached a worker."""

    error: BaseException


@frozen
class SlotReleased:
    """The task waits out a rate limit, and another may run meanwhile."""


@frozen
class SlotRequested:
    """The task has waited, and goes on once `granted` is set."""

    granted: threading.Event


WorkerMessage: TypeAlias = Finished | Crashed | SlotReleased | SlotRequested

Report: TypeAlias = Callable[[WorkerMessage], None]
"""Sends a message about one task to the scheduler, from any thread."""


class Stop(threading.Event):
    """The signal that ends a sweep. It reads as set as soon as the caller's `cancel` is.

    So nothing that was cut short passes for complete. Only `set` wakes those who wait. `requested` takes no lock, so a
    signal handler may write it.
    """

    def __init__(self, cancel: threading.Event | None) -> None:
        super().__init__()
        self.requested = False
        self._cancel = cancel

    def is_set(self) -> bool:
        if self._cancel is not None and self._cancel.is_set():
            self.requested = True
        return self.requested

    def set(self) -> None:
        self.requested = True
        super().set()


class Workers(Protocol):
    """The place where the tasks of one sweep run. All methods are called in the caller's thread."""

    @property
    def stop_timeout(self) -> float | None:
        """The seconds that tasks get to end once they are stopped, or `None` if a stop does not reach them."""

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        """Call a function where the tasks run, and return or raise what it does."""

    def start(self, task: Task, stop: Stop, report: Report) -> None:
        """Hand a task over. Unless this raises, `report` is told how the task ended."""

    def cancel_waiting(self) -> None:
        """Take back the tasks that are known not to have started. They end with a `CancelledError`."""

    def close(self) -> None:
        """Leave behind what still runs, and remove our files."""


class _LocalWorkers:
    """Workers in this process. Their workspaces share copies of the skills."""

    stop_timeout: float | None = 1.0

    def __init__(self) -> None:
        self._group = WorkspaceGroup()

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        return function()


class OwnThreads(_LocalWorkers):
    """Runs tasks in daemon threads. With a `ThreadPoolExecutor`, a function that never returns would block exit."""

    def __init__(self) -> None:
        super().__init__()
        self._tasks: queue.SimpleQueue[tuple[Task, Report] | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._busy: set[Task] = set()

    def start(self, task: Task, stop: Stop, report: Report) -> None:
        if len(self._busy) >= len(self._threads):
            thread = threading.Thread(target=self._serve, args=(stop,), name="skilleval", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._busy.add(task)
        self._tasks.put((task, report))

    def cancel_waiting(self) -> None:
        """Nothing waits here: each task has a thread."""

    def close(self) -> None:
        for _ in self._threads:
            self._tasks.put(None)
        self._group.close()
        deadline = time.monotonic() + (POLL_SECONDS if self._busy else 1)
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _serve(self, stop: Stop) -> None:
        slot = _WorkerSlot(stop)
        while work := self._tasks.get():
            task, report = slot.task, slot.report = work
            message: WorkerMessage
            try:
                message = Finished(task.run(slot, self._group))
            except BaseException as error:
                message = Crashed(error)
            self._busy.discard(task)
            report(message)


class _WorkerSlot(threading.Event):
    """The `cancel` event that a thread's tasks get. Retries wait on it, and a wait for a rate limit frees the slot."""

    task: Task
    report: Report

    def __init__(self, stop: Stop) -> None:
        super().__init__()
        self._stop = stop

    def is_set(self) -> bool:
        return self._stop.is_set()

    def set(self) -> None:
        self._stop.set()

    def wait(self, timeout: float | None = None) -> bool:
        harness, report, stop = self.task.harness, self.report, self._stop
        if not remaining_pause(harness):
            return stop.wait(timeout)
        report(SlotReleased())
        stop.wait(timeout)
        while not stop.is_set() and (pause := remaining_pause(harness)):
            stop.wait(min(pause, POLL_SECONDS))
        report(SlotRequested(granted := threading.Event()))
        while not (stop.is_set() or granted.wait(POLL_SECONDS)):
            pass
        return stop.is_set()


class CallersThreads(_LocalWorkers):
    """Runs tasks in the caller's thread pool. A task that waits keeps its slot, since it still blocks a thread."""

    def __init__(self, executor: ThreadPoolExecutor) -> None:
        super().__init__()
        self._executor = executor
        self._futures: set[Future[Result]] = set()

    def start(self, task: Task, stop: Stop, report: Report) -> None:
        self._futures.add(future := self._executor.submit(task.run, stop, self._group))
        future.add_done_callback(functools.partial(self._on_done, report))

    def cancel_waiting(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    def close(self) -> None:
        self.cancel_waiting()
        self._group.close()

    def _on_done(self, report: Report, future: "Future[Result]") -> None:
        self._futures.discard(future)
        error = CancelledError() if future.cancelled() else future.exception()
        report(Finished(future.result()) if error is None else Crashed(error))
