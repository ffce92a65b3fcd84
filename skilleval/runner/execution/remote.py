"""Workers in other processes or on other machines, behind the caller's executor. Only bytes go there and back."""

import concurrent.futures
import functools
import os
from collections.abc import Callable, Mapping
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from typing import Any, cast

from attrs import evolve

from skilleval.core.errors import Cancelled, ErrorKind, SkillEvalError, describe
from skilleval.core.trial import Trial
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status, Verdict
from skilleval.runner.execution.payload import ExecutorError, Packer, TaskPayload, dumps, loads, with_local_fingerprints
from skilleval.runner.execution.workers import Inbox, RunningTask, Stop, Value, WorkerMessage
from skilleval.runner.preflight import require_ready
from skilleval.runner.task import Result, Task
from skilleval.workspace.tempdir import TempDir

_POLL = 0.05

_Answer = tuple[bytes | str, Usage | None, Usage | None]
"""The pickled result or else the error, then what agent and judge spent, which must not be lost with a result."""


class Remote:
    """A task that has been handed over runs to its end, and its result is waited for: it has been paid for."""

    patience = None

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._packer: Packer | None = None
        self._futures: set[Future[_Answer]] = set()

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        request = dumps(function)
        try:
            future = self._submit(_call, request)
            while not concurrent.futures.wait([future], _POLL).done:
                if stop.is_set():
                    future.cancel()
                    raise Cancelled("the run was stopped")
            answer = future.result()
        except Cancelled:
            raise
        except Exception as error:
            raise ExecutorError(
                f"The executor can't run anything ({type(error).__name__}: {error}). "
                "Check that it is open, and that its workers have skilleval."
            ) from error
        value = loads(answer)
        if isinstance(value, Exception):
            value.add_note("This was raised on one of the executor's workers.")
            raise value
        return cast("Value", value)

    def start(self, flight: RunningTask, stop: Stop, inbox: Inbox) -> None:
        self._packer = self._packer or Packer(stop)
        parcel, prints = self._packer.pack(flight.task)
        self._futures.add(future := self._submit(_run, dumps(parcel)))
        future.add_done_callback(functools.partial(self._report, flight, prints, inbox))

    def recall(self) -> None:
        # Dask would drop the result of a task that is already running, and there is no asking it which are.
        if isinstance(self._executor, ProcessPoolExecutor):
            self.close()

    def close(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    def _submit(self, function: Callable[[bytes, bytes], Any], data: bytes) -> "Future[Any]":
        # Dask runs equal calls only once unless it is told otherwise, so no two of ours are equal.
        return self._executor.submit(function, data, os.urandom(16))

    def _report(self, flight: RunningTask, prints: Mapping[str, str], inbox: Inbox, future: "Future[_Answer]") -> None:
        self._futures.discard(future)
        news: WorkerMessage
        try:
            news = (
                CancelledError()
                if future.cancelled()
                else with_local_fingerprints(_read(flight.task, future.result()), prints)
            )
        except BaseException as error:
            news = error
        inbox.put((flight, news))


def _read(task: Task, answer: _Answer) -> Result:
    data, spent, judged = answer
    try:
        if isinstance(data, bytes):
            return cast("Result", loads(data))
    except ExecutorError as error:
        data = describe(error, error.kind)
    lost = task.unrun(str(data))
    if isinstance(lost, Trial) and judged:
        lost = evolve(lost, verdicts=(Verdict(Status.ERROR, reason=str(data), usage=judged),))
    return evolve(lost, usage=spent)


def _call(request: bytes, _nonce: bytes) -> bytes:
    """On a worker."""
    try:
        return dumps(loads(request)())
    except Exception as error:
        try:
            loads(answer := dumps(error))
        except SkillEvalError:
            return dumps(ExecutorError(f"{type(error).__name__}: {error}"))
        return answer


def _run(parcel: bytes, _nonce: bytes) -> _Answer:
    """On a worker. The files go where workspaces lie, which no agent can read and a later process clears up."""
    spent = judged = None
    try:
        folder = TempDir(keep=False)
        try:
            task = cast(TaskPayload, loads(parcel)).unpack(folder.work)
            require_ready([task])  # This worker may not be the one that was checked.
            result = task.run()
        finally:
            folder.release()
        spent, judged = result.usage, getattr(result, "judge_usage", None)
        return dumps(result), spent, judged
    except (Exception, SystemExit) as error:
        return describe(error, ErrorKind.EXECUTOR), spent, judged
