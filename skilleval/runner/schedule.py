"""Running many trials at once, and stopping."""

import queue
import threading
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from skilleval.core.case import every_assertion
from skilleval.core.errors import LASTING_KINDS, describe
from skilleval.core.trial import Trial
from skilleval.judge.grading import needs_judge
from skilleval.runner.trial_task import TrialTask

_POLL = 0.05
_CANCELLED = "cancelled: the run was stopped before this trial started"

Numbered = tuple[int, TrialTask]


class Schedule:
    """Calls `finished`, in the caller's thread, exactly once for every task, whether it ran or not."""

    def __init__(
        self,
        tasks: Iterable[Numbered],
        finished: Callable[[int, Trial], None],
        *,
        concurrency: int,
        cancel: threading.Event | None,
    ) -> None:
        self._waiting = deque(tasks)
        self._finished, self._concurrency, self._cancel = finished, concurrency, cancel
        self._stop = threading.Event()
        self._running: dict[Future[Trial], Numbered] = {}
        self._done: queue.SimpleQueue[Future[Trial]] = queue.SimpleQueue()
        self._refused_models: dict[str, str] = {}
        self._refused_judges: dict[int, str] = {}

    def run(self) -> None:
        with ThreadPoolExecutor(self._concurrency, thread_name_prefix="skilleval") as executor:
            try:
                self._drive(executor)
            except BaseException:
                self._stop.set()
                self._drive(executor)
                raise

    def _drive(self, executor: ThreadPoolExecutor) -> None:
        while self._waiting or self._running:
            if self._cancel is not None and self._cancel.is_set():
                self._stop.set()
            while self._waiting and (len(self._running) < self._concurrency or self._stop.is_set()):
                self._start(executor, *self._waiting.popleft())
            if self._running:
                self._collect()

    def _start(self, executor: ThreadPoolExecutor, number: int, task: TrialTask) -> None:
        if obstacle := self._obstacle(task):
            self._finished(number, task.unrun(obstacle))
            return
        future = executor.submit(task.run, self._stop)
        self._running[future] = number, task
        future.add_done_callback(self._done.put)

    def _obstacle(self, task: TrialTask) -> str | None:
        if self._stop.is_set():
            return _CANCELLED
        if id(task.judge) in self._refused_judges and needs_judge(every_assertion(task.case)):
            return self._refused_judges[id(task.judge)]
        return self._refused_models.get(task.model)

    def _collect(self) -> None:
        try:
            ready = [self._done.get(timeout=_POLL)]
        except queue.Empty:
            ready = [future for future in self._running if future.done()]  # Ctrl-C may have cut one off from the queue.
        for future in ready:
            if future in self._running:
                self._record(future, *self._running.pop(future))

    def _record(self, future: "Future[Trial]", number: int, task: TrialTask) -> None:
        error = future.exception()
        trial = task.unrun(describe(error, "harness_error")) if error else future.result()
        if trial.error and trial.error.startswith(LASTING_KINDS):
            self._refused_models[task.model] = trial.error
        elif trial.error and trial.error.removeprefix("judge_error: ").startswith(LASTING_KINDS):
            self._refused_judges[id(task.judge)] = trial.error
        self._finished(number, trial)
        if isinstance(error, KeyboardInterrupt):
            raise error
