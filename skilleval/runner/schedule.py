"""One queue for all trials and trigger runs, and stopping it."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor

from skilleval.core.errors import LASTING_KINDS, describe
from skilleval.runner.copies import Copies
from skilleval.runner.preflight import account
from skilleval.runner.work import AnyJob, Keep, Result, Task

_POLL = 0.05
_CANCELLED = "cancelled: the run was stopped before this one started"


class Schedule:
    """Hands every task's result to its job exactly once, in the caller's thread, whether the task ran or not.

    Jobs start in order, and the tasks that follow from a result go before any new job. `finished` hears of each
    result, and by how many tasks its job's `expected` has grown.
    """

    def __init__(
        self,
        jobs: Iterable[AnyJob],
        finished: Callable[[Result, int], None] = lambda *_: None,
        *,
        concurrency: int,
        cancel: threading.Event | None,
        keep: Keep | None = None,
    ) -> None:
        self._keep = keep
        self._jobs = deque(jobs)
        self._waiting: deque[tuple[AnyJob, Task]] = deque()
        self._finished, self._concurrency, self._cancel = finished, concurrency, cancel
        self._stop = threading.Event()
        self._copies = Copies()
        self._running: dict[Future[Result], tuple[AnyJob, Task]] = {}
        self._done: queue.SimpleQueue[Future[Result]] = queue.SimpleQueue()
        self._refused: dict[Hashable, str] = {}

    def run(self) -> None:
        with self._copies, ThreadPoolExecutor(self._concurrency, thread_name_prefix="skilleval") as executor:
            try:
                self._drive(executor)
            except BaseException:
                self._stop.set()
                self._drive(executor)
                raise

    def _drive(self, executor: Executor) -> None:
        while self._jobs or self._waiting or self._running:
            if self._cancel is not None and self._cancel.is_set():
                self._stop.set()
            while (self._jobs or self._waiting) and (len(self._running) < self._concurrency or self._stop.is_set()):
                if self._waiting:
                    self._start(executor, *self._waiting.popleft())
                else:
                    job = self._jobs.popleft()
                    self._waiting.extend((job, task) for task in job.start())
            if self._running:
                self._collect()

    def _start(self, executor: Executor, job: AnyJob, task: Task) -> None:
        if obstacle := self._obstacle(task):
            self._deliver(job, task, task.unrun(obstacle))
            return
        future = executor.submit(task.run, self._stop, self._copies)
        self._running[future] = job, task
        future.add_done_callback(self._done.put)

    def _obstacle(self, task: Task) -> str | None:
        if self._stop.is_set():
            return _CANCELLED
        if not self._refused:
            return None
        judge = task.needed_judge
        return (None if judge is None else self._refused.get(account(judge))) or self._refused.get(id(task.harness))

    def _collect(self) -> None:
        try:
            ready = [self._done.get(timeout=_POLL)]
        except queue.Empty:
            ready = [future for future in self._running if future.done()]  # Ctrl-C may have cut one off from the queue.
        for future in ready:
            if future in self._running:
                self._record(future, *self._running.pop(future))

    def _record(self, future: "Future[Result]", job: AnyJob, task: Task) -> None:
        error = future.exception()
        result = task.unrun(describe(error, "harness_error")) if error else future.result()
        if result.error and result.error.removeprefix("judge_error: ").startswith(LASTING_KINDS):
            if result.error.startswith(LASTING_KINDS):
                self._refused[id(task.harness)] = result.error
            elif (judge := task.needed_judge) is not None:
                self._refused[account(judge)] = result.error
        self._deliver(job, task, result)
        if isinstance(error, KeyboardInterrupt):
            raise error

    def _deliver(self, job: AnyJob, task: Task, result: Result) -> None:
        before = job.expected
        self._waiting.extend((job, further) for further in job.finish(task, result))
        if self._keep:
            self._keep(job, task, result)
        self._finished(result, job.expected - before)
