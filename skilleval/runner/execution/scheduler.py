"""One queue for all trials and trigger runs, and stopping it."""

import contextlib
import queue
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError

from attrs import evolve

from skilleval.core.errors import ErrorKind, describe, kind_of
from skilleval.core.usage import Usage
from skilleval.runner.budget import Cap
from skilleval.runner.execution.task_queue import TaskQueue, Timing
from skilleval.runner.execution.workers import (
    Inbox,
    OwnThreads,
    RunningTask,
    Stop,
    WorkerMessage,
    Workers,
    ctrl_c_goes_to,
)
from skilleval.runner.refusals import Refusals, Role, Subject, same_object
from skilleval.runner.task import AnyJob, Ending, Listener, Result, Task

_POLL = 0.05
_CANCELLED = ErrorKind.CANCELLED.with_message("the run was stopped before this one started")
_LEFT_BEHIND = ErrorKind.CANCELLED.with_message("the run was stopped, and this one was left behind")


class Scheduler:
    """Hands every task's result to its job exactly once, in the caller's thread, whether the task ran or not.

    `started` hears of each task that is handed to a worker, and all of `finished` of each result once its job has it.
    If one of them raises, the sweep ends as on Ctrl-C. `unfinished` counts the tasks that a stop or the cap cost.
    """

    def __init__(
        self,
        jobs: Iterable[AnyJob],
        *,
        concurrency: int,
        cancel: threading.Event | None,
        workers: Workers | None = None,
        cap: Cap | None = None,
        started: Callable[[Task], None] | None = None,
        finished: Iterable[Listener] = (),
    ) -> None:
        self._lanes, self._concurrency, self._stop = TaskQueue(jobs), concurrency, Stop(cancel)
        self._workers, self._cap = workers or OwnThreads(), cap
        self._started, self._finished = started, tuple(finished)
        self._inbox: Inbox = queue.SimpleQueue()
        self._flights: dict[RunningTask, None] = {}
        self._resting: set[RunningTask] = set()
        self._waking: deque[tuple[RunningTask, threading.Event]] = deque()
        self._refusals = Refusals()
        self._failure: BaseException | None = None
        self._impatient = False
        self.unfinished = 0

    def run(self, conclude: Callable[[Ending], object] = lambda _: None) -> None:
        """Run all tasks, clean up, and call `conclude`. Only then does Ctrl-C, or any other exception, go on."""
        with ctrl_c_goes_to(self._interrupt):
            try:
                self._guarded(self._drive)
                ending: Ending = "cancelled" if self._stop.is_set() else "max_cost"
                if self._stop.is_set():
                    self._guarded(self._wind_down)
            finally:
                self._guarded(self._workers.close)
            conclude("interrupted" if self._failure else ending if self.unfinished else "finished")
        if self._failure:
            raise self._failure

    def _interrupt(self, error: BaseException) -> None:
        """A signal handler calls this, so it must take no lock."""
        self._impatient = self._impatient or (self._stop.is_set() and isinstance(error, KeyboardInterrupt))
        self._failure = self._failure or error
        self._stop.asked = True

    def _guarded(self, function: Callable[..., object], *arguments: object) -> None:
        try:
            function(*arguments)
        except BaseException as error:
            self._interrupt(error)

    def _drive(self) -> None:
        while not self._stop.is_set():
            if len(self._flights) - len(self._resting) < self._concurrency:
                if self._waking:
                    flight, slot = self._waking.popleft()
                    self._resting.discard(flight)
                    slot.set()
                    continue
                if turn := self._lanes.take(self._timing):
                    self._start(RunningTask(*turn))
                    continue
                if not (self._flights or self._lanes.have_work()):
                    return
            self._listen(_POLL)

    def _wind_down(self) -> None:
        self._stop.set()
        self._workers.recall()
        patience, stopped = self._workers.patience, time.monotonic()
        while self._flights and not (self._impatient if patience is None else time.monotonic() > stopped + patience):
            self._listen(_POLL)
        while not self._inbox.empty():
            self._listen(0)
        for flight in list(self._flights):
            left = flight.task.unrun(_LEFT_BEHIND)
            self._land(flight, left if flight.task.harness is None else evolve(left, usage=Usage()))
        while turn := self._lanes.take():
            self._deliver(flight := RunningTask(*turn), flight.task.unrun(_CANCELLED))

    def _start(self, flight: RunningTask) -> None:
        task = flight.task
        if obstacle := self._refusal(task) or (self._cap and self._cap.obstacle(task)):
            self._deliver(flight, task.unrun(obstacle))
            return
        if self._started:
            self._guarded(self._started, task)
        self._flights[flight] = None
        flight.lane.flying += 1
        try:
            if self._stop.is_set():
                raise CancelledError
            self._workers.start(flight, self._stop, self._inbox)
        except Exception as error:
            self._hear(flight, error)

    def _refusal(self, task: Task) -> str | None:
        if not self._refusals.any_error:
            return None
        obstacles = (self._refusals.obstacle(role, runner, _subject(task)) for role, runner in _needs(task).items())
        return next(filter(None, obstacles), None)

    def _timing(self, task: Task) -> Timing:
        """A harness or judge that has only failed so far gets one task at a time, and other cases first.

        That shows with the fewest runs whether the fault is a case's, and an answer that is under way is not missed.
        """
        when: Timing = "now"
        for role, runner in _needs(task).items() if self._refusals.any_error else ():
            if failed := self._refusals.failed_cases(role, runner):
                in_use = (same_object(role, _needs(flight.task)[role]) for flight in self._flights)
                if same_object(role, runner) in in_use:
                    return "wait"
                when = "last" if _subject(task).case in failed else when
        return when

    def _listen(self, seconds: float) -> None:
        """Take all the news there is: a result that waits may hold the cost that reaches the cap."""
        with contextlib.suppress(queue.Empty):
            self._hear(*self._inbox.get(timeout=seconds))
            while not self._inbox.empty():
                self._hear(*self._inbox.get())

    def _hear(self, flight: RunningTask, news: WorkerMessage) -> None:
        if flight not in self._flights:
            return
        if isinstance(news, str):
            self._resting.add(flight)
        elif isinstance(news, threading.Event):
            self._waking.append((flight, news))
        elif isinstance(news, BaseException):
            if isinstance(news, KeyboardInterrupt) and not self._stop.is_set():
                self._interrupt(news)
            self._land(flight, flight.task.unrun(self._described(news)))
        else:
            self._land(flight, news)

    def _described(self, error: BaseException) -> str:
        if isinstance(error, KeyboardInterrupt):
            return ErrorKind.CANCELLED.with_message("the run was interrupted")
        if isinstance(error, CancelledError):
            return (
                _CANCELLED if self._stop.is_set() else ErrorKind.EXECUTOR.with_message("the executor dropped this run")
            )
        return describe(error, ErrorKind.EXECUTOR if isinstance(error, Exception) else ErrorKind.HARNESS)

    def _land(self, flight: RunningTask, result: Result) -> None:
        del self._flights[flight]
        self._resting.discard(flight)
        flight.lane.flying -= 1
        task = flight.task
        if self._cap:
            self._cap.charge(task, result)
        self._refusals.note_result(task.harness, task.needed_judge, _subject(task), result)
        self._deliver(flight, result)

    def _deliver(self, flight: RunningTask, result: Result) -> None:
        job, task = flight.job, flight.task
        kind = kind_of(result.error)
        if kind is ErrorKind.MAX_COST or (kind is ErrorKind.CANCELLED and self._stop.is_set()):
            self.unfinished += 1
        if further := job.finish(task, result):
            flight.lane.waiting.extend([(job, each) for each in further])
        for listener in self._finished:
            self._guarded(listener, job, task, result)


def _needs(task: Task) -> dict[Role, object]:
    return {"judge": task.needed_judge, "model": task.harness}


def _subject(task: Task) -> Subject:
    event = task.event("start")
    return Subject((event.suite, event.case, event.query), event.arm)
