"""Workers in the caller's process: threads of our own, or the caller's pool."""

import contextlib
import functools
import os
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from types import FrameType
from typing import Literal, Protocol, TypeAlias, TypeVar

from attrs import define

from skilleval.harnesses.retries import remaining_pause
from skilleval.runner.copies import Copies
from skilleval.runner.execution.task_queue import HarnessQueue
from skilleval.runner.task import AnyJob, Result, Task

# MERGED FROM runner.stopping: The signal that ends a sweep, and keeping Ctrl-C from ending it halfway through a step.


_STUCK = 10  # seconds


class Stop(threading.Event):
    """Reads as set from the moment that `cancel` is, so that nothing which was cut short passes for whole.

    Only `set` wakes those who wait. `asked` takes no lock, so a signal handler may write it.
    """

    def __init__(self, cancel: threading.Event | None) -> None:
        super().__init__()
        self.asked = False
        self._cancel = cancel

    def is_set(self) -> bool:
        if self._cancel is not None and self._cancel.is_set():
            self.asked = True
        return self.asked

    def set(self) -> None:
        self.asked = True
        super().set()


@contextlib.contextmanager
def ctrl_c_goes_to(notice: Callable[[BaseException], None]) -> Iterator[None]:
    """What Ctrl-C would raise is handed to `notice`. One long after the second is raised, as the way out of a hang."""
    previous, process = signal.getsignal(signal.SIGINT), os.getpid()
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield
        return
    times: list[float] = []

    def handle(number: int, frame: FrameType | None) -> None:
        try:
            previous(number, frame)
        except BaseException as interrupt:
            times.append(time.monotonic())
            if os.getpid() != process or (len(times) > 2 and times[-1] - times[1] > _STUCK):
                raise
            notice(interrupt)

    signal.signal(signal.SIGINT, handle)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous)


# MERGED FROM runner.workers: Where tasks run, as the schedule sees it.


Value = TypeVar("Value")


@define(eq=False)
class RunningTask:
    """A task that has been handed over and has no result yet."""

    lane: HarnessQueue
    job: AnyJob
    task: Task


WorkerMessage: TypeAlias = Result | BaseException | Literal["resting"] | threading.Event
"""How a flight ended; or that it gives up its slot to wait out a rate limit; or an event to set once it has one."""

Inbox: TypeAlias = queue.SimpleQueue[tuple[RunningTask, WorkerMessage]]


class Workers(Protocol):
    """They serve one sweep. All methods are called in the caller's thread."""

    @property
    def patience(self) -> float | None:
        """The seconds that tasks get to end once they are stopped, or `None` if stopping does not reach them."""

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        """What `function` returns or raises where tasks run."""

    def start(self, flight: RunningTask, stop: Stop, inbox: Inbox) -> None:
        """Hand the task over. If this doesn't raise, the inbox hears how it ended."""

    def recall(self) -> None:
        """Take back what is known not to have started. It ends with a `CancelledError`."""

    def close(self) -> None:
        """Leave behind what still runs, and remove what is ours."""


_LOOK_AGAIN = 0.05


class _Here:
    patience: float | None = 1.0

    def __init__(self) -> None:
        self._copies = Copies()

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        return function()


class OwnThreads(_Here):
    """Daemons, unlike a `ThreadPoolExecutor`'s, so that a function which never returns can't keep Python alive."""

    def __init__(self) -> None:
        super().__init__()
        self._flights: queue.SimpleQueue[RunningTask | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._busy: set[RunningTask] = set()

    def start(self, flight: RunningTask, stop: Stop, inbox: Inbox) -> None:
        if len(self._busy) >= len(self._threads):
            thread = threading.Thread(target=self._serve, args=(stop, inbox), name="skilleval", daemon=True)
            thread.start()
            self._threads.append(thread)
        self._busy.add(flight)
        self._flights.put(flight)

    def recall(self) -> None:
        """Nothing waits here: each flight has a thread."""

    def close(self) -> None:
        for _ in self._threads:
            self._flights.put(None)
        self._copies.close()
        deadline = time.monotonic() + (_LOOK_AGAIN if self._busy else 1)
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    def _serve(self, stop: Stop, inbox: Inbox) -> None:
        seat = _WorkerSlot(stop, inbox)
        while flight := self._flights.get():
            seat.flight = flight
            news: WorkerMessage
            try:
                news = flight.task.run(seat, self._copies)
            except BaseException as error:
                news = error
            self._busy.discard(flight)
            inbox.put((flight, news))


class _WorkerSlot(threading.Event):
    """A thread's view of the stop. Every back-off waits on it, and one for a rate limit frees its slot meanwhile."""

    flight: RunningTask

    def __init__(self, stop: Stop, inbox: Inbox) -> None:
        super().__init__()
        self._stop, self._inbox = stop, inbox

    def is_set(self) -> bool:
        return self._stop.is_set()

    def set(self) -> None:
        self._stop.set()

    def wait(self, timeout: float | None = None) -> bool:
        flight, stop = self.flight, self._stop
        if not remaining_pause(flight.lane.harness):
            return stop.wait(timeout)
        self._inbox.put((flight, "resting"))
        stop.wait(timeout)
        while not stop.is_set() and (pause := remaining_pause(flight.lane.harness)):
            stop.wait(min(pause, _LOOK_AGAIN))
        self._inbox.put((flight, slot := threading.Event()))
        while not (stop.is_set() or slot.wait(_LOOK_AGAIN)):
            pass
        return stop.is_set()


class CallersThreads(_Here):
    """A resting task keeps its slot here: it holds one of the pool's threads, which another could not do without."""

    def __init__(self, executor: ThreadPoolExecutor) -> None:
        super().__init__()
        self._executor = executor
        self._futures: set[Future[Result]] = set()

    def start(self, flight: RunningTask, stop: Stop, inbox: Inbox) -> None:
        self._futures.add(future := self._executor.submit(flight.task.run, stop, self._copies))
        future.add_done_callback(functools.partial(self._report, flight, inbox))

    def recall(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    def close(self) -> None:
        self.recall()
        self._copies.close()

    def _report(self, flight: RunningTask, inbox: Inbox, future: "Future[Result]") -> None:
        self._futures.discard(future)
        inbox.put((flight, CancelledError() if future.cancelled() else future.exception() or future.result()))
