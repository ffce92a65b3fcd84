"""Workers in the caller's process: threads of our own, or the caller's pool."""

import functools
import queue
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

from skilleval.harnesses.pacing import paused_for
from skilleval.runner.copies import Copies
from skilleval.runner.stopping import Stop
from skilleval.runner.work import Result
from skilleval.runner.workers import Flight, Inbox, News, Value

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
        self._flights: queue.SimpleQueue[Flight | None] = queue.SimpleQueue()
        self._threads: list[threading.Thread] = []
        self._busy: set[Flight] = set()

    def start(self, flight: Flight, stop: Stop, inbox: Inbox) -> None:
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
        seat = _Seat(stop, inbox)
        while flight := self._flights.get():
            seat.flight = flight
            news: News
            try:
                news = flight.task.run(seat, self._copies)
            except BaseException as error:
                news = error
            self._busy.discard(flight)
            inbox.put((flight, news))


class _Seat(threading.Event):
    """A thread's view of the stop. Every back-off waits on it, and one for a rate limit frees its slot meanwhile."""

    flight: Flight

    def __init__(self, stop: Stop, inbox: Inbox) -> None:
        super().__init__()
        self._stop, self._inbox = stop, inbox

    def is_set(self) -> bool:
        return self._stop.is_set()

    def set(self) -> None:
        self._stop.set()

    def wait(self, timeout: float | None = None) -> bool:
        flight, stop = self.flight, self._stop
        if not paused_for(flight.lane.harness):
            return stop.wait(timeout)
        self._inbox.put((flight, "resting"))
        stop.wait(timeout)
        while not stop.is_set() and (pause := paused_for(flight.lane.harness)):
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

    def start(self, flight: Flight, stop: Stop, inbox: Inbox) -> None:
        self._futures.add(future := self._executor.submit(flight.task.run, stop, self._copies))
        future.add_done_callback(functools.partial(self._report, flight, inbox))

    def recall(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    def close(self) -> None:
        self.recall()
        self._copies.close()

    def _report(self, flight: Flight, inbox: Inbox, future: "Future[Result]") -> None:
        self._futures.discard(future)
        inbox.put((flight, CancelledError() if future.cancelled() else future.exception() or future.result()))
