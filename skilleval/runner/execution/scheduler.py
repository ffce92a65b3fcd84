"""The scheduler: it starts the tasks of all jobs on workers, hands back their results, and stops on request."""

import concurrent.futures
import contextlib
import functools
import operator
import os
import queue
import signal
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from types import FrameType
from typing import Literal

from attrs import define, evolve

from skilleval.core.errors import ErrorKind, describe, kind_of
from skilleval.core.finding import PARTIAL_RESULTS, Finding
from skilleval.core.text import counted
from skilleval.core.usage import Usage
from skilleval.harnesses.base import Harness
from skilleval.harnesses.retries import remaining_pause
from skilleval.runner.budget import Budget
from skilleval.runner.execution.workers import (
    POLL_SECONDS,
    CallersThreads,
    Crashed,
    Finished,
    OwnThreads,
    SlotReleased,
    SlotRequested,
    Stop,
    WorkerMessage,
    Workers,
)
from skilleval.runner.options import RunOptions
from skilleval.runner.progress import EventSender
from skilleval.runner.refusals import Refusals, Role, Subject, same_object
from skilleval.runner.task import AnyJob, Listener, Result, Task

Ending = Literal["finished", "cancelled", "max_cost", "interrupted"]
"""Why a sweep ended. Only after `"finished"` has every task had its turn."""

_Timing = Literal["now", "wait", "last"]
"""Whether a task may start, must wait and hold up those behind it, or goes to the end of its harness's queue."""

_STUCK_SECONDS = 10
_FEWEST_RUNNING = operator.attrgetter("running", "last_turn")
_NOT_STARTED = ErrorKind.CANCELLED.with_message("the run was stopped before this one started")
_LEFT_BEHIND = ErrorKind.CANCELLED.with_message("the run was stopped, and this one was left behind")
_CAUSES = {"cancelled": "it was cancelled", "max_cost": "of max_cost", "interrupted": "it was interrupted"}


def workers_for(executor: Executor | None) -> Workers:
    """Choose where tasks run: in our own threads, in the caller's, or in other processes."""
    if executor is None:
        return OwnThreads()
    # Python 3.14's pool of interpreters is a pool of threads by its class, but they share no objects.
    interpreters = getattr(concurrent.futures, "InterpreterPoolExecutor", ())
    if isinstance(executor, ThreadPoolExecutor) and not isinstance(executor, interpreters):
        return CallersThreads(executor)
    from skilleval.runner.execution.remote import RemoteWorkers  # Most runs need neither pickle nor multiprocessing.

    return RemoteWorkers(executor)


class Scheduler:
    """Runs jobs. Each task's result goes to its job exactly once, in the caller's thread, whether it ran or not.

    Ctrl-C, or an exception from a listener, stops the sweep in good order and is kept as `interruption`. The caller
    raises it once the results are safe.
    """

    def __init__(self, jobs: Iterable[AnyJob], options: RunOptions, workers: Workers) -> None:
        self._queue, self._workers = _TaskQueue(jobs), workers
        self._concurrency, self._stop = options.concurrency, Stop(options.cancel)
        self._budget = None if options.max_cost is None else Budget(options.max_cost)
        self._events = None if options.on_event is None else EventSender(options.on_event)
        self._refusals = Refusals()
        self._listeners: list[Listener] = []
        self._inbox: queue.SimpleQueue[tuple[_RunningTask, WorkerMessage]] = queue.SimpleQueue()
        self._running: dict[_RunningTask, None] = {}
        self._paused: set[_RunningTask] = set()  # They wait out a rate limit, and have given up their slots.
        self._slot_requests: deque[tuple[_RunningTask, threading.Event]] = deque()
        self._unfinished = 0  # The tasks that a stop or the budget kept from finishing.
        self._give_up_waiting = False
        self.interruption: BaseException | None = None

    def run(self, *listeners: Listener | None) -> Ending:
        """Run all tasks, pass each result to the listeners, and clean up."""
        self._listeners = list(filter(None, (*listeners, self._events.finished if self._events else None)))
        with self._catching():
            self._run_tasks()
        was_stopped = self._stop.is_set()
        if was_stopped:
            with self._catching():
                self._cancel_remaining()
        with self._catching():
            self._workers.close()
        if self.interruption:
            return "interrupted"
        return "finished" if not self._unfinished else "cancelled" if was_stopped else "max_cost"

    def findings(self, ending: Ending) -> Iterator[Finding]:
        """What the results must say of how the sweep went."""
        if self._budget:
            yield from self._budget.findings()
        if self._unfinished:
            # An error, since the runs that are missing may be a baseline's or too few to change any case's status.
            undone = counted(self._unfinished, "run")
            message = f"These results are partial: the sweep left {undone} undone because {_CAUSES[ending]}."
            yield Finding(None, None, PARTIAL_RESULTS, "error", message)

    # Starting tasks

    def _run_tasks(self) -> None:
        while not self._stop.is_set():
            if len(self._running) - len(self._paused) < self._concurrency:
                if self._slot_requests:
                    running, granted = self._slot_requests.popleft()
                    self._paused.discard(running)
                    granted.set()
                    continue
                if running_next := self._queue.take(self._timing):
                    self._start(running_next)
                    continue
                if not (self._running or self._queue.has_work()):
                    return
            self._receive(POLL_SECONDS)

    def _start(self, running: "_RunningTask") -> None:
        task = running.task
        if refusal := self._refusal(task) or (self._budget.error_for(task) if self._budget else None):
            self._deliver(running, task.error_result(refusal))
            return
        if self._events:
            with self._catching():
                self._events.started(task)
        self._running[running] = None
        running.queue.running += 1
        try:
            if self._stop.is_set():
                raise CancelledError
            self._workers.start(task, self._stop, functools.partial(self._post, running))
        except Exception as error:
            self._deliver(running, self._complete(running, Crashed(error)))

    def _refusal(self, task: Task) -> str | None:
        if not self._refusals.any_error:
            return None
        errors = (self._refusals.error_for(role, used, _subject(task)) for role, used in _used_by(task).items())
        return next(filter(None, errors), None)

    def _timing(self, task: Task) -> _Timing:
        """Give a harness or judge that has only failed so far one task at a time, and other cases first.

        That shows with the fewest runs whether the fault is a case's, and an answer that is under way is not missed.
        """
        timing: _Timing = "now"
        for role, used in _used_by(task).items() if self._refusals.any_error else ():
            if failed := self._refusals.failed_cases(role, used):
                in_use = (same_object(role, _used_by(running.task)[role]) for running in self._running)
                if same_object(role, used) in in_use:
                    return "wait"
                timing = "last" if _subject(task).case in failed else timing
        return timing

    # Receiving results

    def _post(self, running: "_RunningTask", message: WorkerMessage) -> None:
        """Workers call this, from any thread."""
        self._inbox.put((running, message))

    def _receive(self, timeout: float) -> None:
        """Handle all messages that wait, since any result may hold the cost that uses up the budget."""
        with contextlib.suppress(queue.Empty):
            self._handle(*self._inbox.get(timeout=timeout))
            while not self._inbox.empty():
                self._handle(*self._inbox.get())

    def _handle(self, running: "_RunningTask", message: WorkerMessage) -> None:
        if running not in self._running:
            return
        if isinstance(message, SlotReleased):
            self._paused.add(running)
        elif isinstance(message, SlotRequested):
            self._slot_requests.append((running, message.granted))
        else:
            self._deliver(running, self._complete(running, message))

    def _complete(self, running: "_RunningTask", message: Finished | Crashed) -> Result:
        """Free the task's slot, count its cost and its errors, and return its result."""
        task = running.task
        result = message.result if isinstance(message, Finished) else task.error_result(self._describe(message.error))
        del self._running[running]
        self._paused.discard(running)
        running.queue.running -= 1
        if self._budget:
            self._budget.charge(task, result)
        self._refusals.record_result(task.harness, task.needed_judge, _subject(task), result)
        return result

    def _describe(self, error: BaseException) -> str:
        if isinstance(error, KeyboardInterrupt):
            if not self._stop.is_set():
                self._interrupt(error)
            return ErrorKind.CANCELLED.with_message("the run was interrupted")
        if isinstance(error, CancelledError):
            dropped = ErrorKind.EXECUTOR.with_message("the executor dropped this run")
            return _NOT_STARTED if self._stop.is_set() else dropped
        return describe(error, ErrorKind.EXECUTOR if isinstance(error, Exception) else ErrorKind.HARNESS)

    def _deliver(self, running: "_RunningTask", result: Result) -> None:
        """Give a result to its job, queue the tasks that follow from it, and tell the listeners."""
        job, task, kind = running.job, running.task, kind_of(result.error)
        if kind is ErrorKind.MAX_COST or (kind is ErrorKind.CANCELLED and self._stop.is_set()):
            self._unfinished += 1
        running.queue.waiting.extend((job, each) for each in job.finish(task, result))
        for listener in self._listeners:
            with self._catching():
                listener(job, task, result)

    # Stopping

    def _cancel_remaining(self) -> None:
        """Wait a little for the running tasks, and then give an error to every task that has no result."""
        self._stop.set()
        self._workers.cancel_waiting()
        timeout, stopped = self._workers.stop_timeout, time.monotonic()
        # Workers that a stop doesn't reach are waited for until a second Ctrl-C.
        while self._running and not (
            self._give_up_waiting if timeout is None else time.monotonic() > stopped + timeout
        ):
            self._receive(POLL_SECONDS)
        self._receive(0)
        for running in list(self._running):
            result = running.task.error_result(_LEFT_BEHIND)
            result = result if running.task.harness is None else evolve(result, usage=Usage())
            self._deliver(running, self._complete(running, Finished(result)))
        while waiting := self._queue.take():
            self._deliver(waiting, waiting.task.error_result(_NOT_STARTED))

    def _interrupt(self, error: BaseException) -> None:
        """Stop the sweep because of an exception. A signal handler calls this, so it must take no lock."""
        self._give_up_waiting |= self._stop.is_set() and isinstance(error, KeyboardInterrupt)
        self.interruption = self.interruption or error
        self._stop.requested = True

    @contextlib.contextmanager
    def _catching(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._interrupt(error)

    @contextlib.contextmanager
    def deferring_ctrl_c(self) -> Iterator[None]:
        """Within this block, Ctrl-C stops the sweep instead of raising in the middle of a step.

        As the way out of a hang, one that comes long after the second is raised at once.
        """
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
                if os.getpid() != process or (len(times) > 2 and times[-1] - times[1] > _STUCK_SECONDS):
                    raise
                self._interrupt(interrupt)

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, previous)


def _used_by(task: Task) -> dict[Role, object]:
    return {"judge": task.needed_judge, "model": task.harness}


def _subject(task: Task) -> Subject:
    event = task.event("start")
    return Subject((event.suite, event.case, event.query), event.arm)


class _HarnessQueue:
    """One harness's jobs. They start in order, and the tasks that follow from a result go before any new job."""

    def __init__(self, harness: Harness | None) -> None:
        self.harness = harness
        self.jobs: deque[AnyJob] = deque()
        self.waiting: deque[tuple[AnyJob, Task]] = deque()
        self.postponed: deque[tuple[AnyJob, Task]] = deque()
        self.running = self.last_turn = 0

    def has_work(self) -> bool:
        return bool(self.waiting or self.jobs or self.postponed)


@define(eq=False)
class _RunningTask:
    """A task that was taken from its queue and has no result yet."""

    queue: _HarnessQueue
    job: AnyJob
    task: Task


class _TaskQueue:
    """The tasks of all harnesses. A free slot goes to the one with the fewest, so a slow one can't take them all."""

    def __init__(self, jobs: Iterable[AnyJob]) -> None:
        by_harness: dict[int, _HarnessQueue] = {}
        for job in jobs:
            harness = task.harness if (task := job.sample()) else None
            if id(harness) not in by_harness:
                by_harness[id(harness)] = _HarnessQueue(harness)
            by_harness[id(harness)].jobs.append(job)
        self._queues = list(by_harness.values())
        self._turns = 0

    def has_work(self) -> bool:
        return any(each.has_work() for each in self._queues)

    def take(self, timing_of: Callable[[Task], _Timing] | None = None) -> _RunningTask | None:
        """Take the next task that may start, by its timing and its harness's rate limit. Without `timing_of`, any."""
        queues = [each for each in self._queues if timing_of is None or not remaining_pause(each.harness)]
        while ready := [each for each in queues if each.has_work()]:
            chosen = min(ready, key=_FEWEST_RUNNING)
            if chosen.jobs and not chosen.waiting:
                job = chosen.jobs.popleft()
                chosen.waiting.extend((job, task) for task in job.start())
                continue
            tasks = chosen.waiting or chosen.postponed
            timing = timing_of(tasks[0][1]) if timing_of else "now"
            if timing == "wait":
                queues.remove(chosen)
            elif timing == "last" and tasks is chosen.waiting:
                chosen.postponed.append(tasks.popleft())
            else:
                chosen.last_turn = self._turns = self._turns + 1
                return _RunningTask(chosen, *tasks.popleft())
        return None
