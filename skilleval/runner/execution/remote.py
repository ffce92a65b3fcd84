"""Workers in other processes or on other machines, behind the caller's executor. Only bytes travel."""

import concurrent.futures
import functools
import os
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor
from typing import Any, cast

from attrs import evolve

from skilleval.core.errors import Cancelled, ErrorKind, SkillEvalError, describe
from skilleval.core.trial import UNKNOWN_JUDGE, Fingerprints, Trial
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status, Verdict
from skilleval.runner.execution.payload import ExecutorError, PayloadPacker, TaskPayload, dumps, loads
from skilleval.runner.execution.workers import POLL_SECONDS, Crashed, Finished, Report, Stop, Value, WorkerMessage
from skilleval.runner.preflight import Requirements
from skilleval.runner.task import Result, Task
from skilleval.workspace.tempdir import TempDir

_Response = tuple[bytes | str, Usage | None, Usage | None]
"""The pickled result or else the error, then what agent and judge spent, which must not be lost with a result."""


class RemoteWorkers:
    """Runs tasks on an executor. One that was handed over runs to its end and is waited for, since it is paid for."""

    stop_timeout = None

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._packer: PayloadPacker | None = None
        self._futures: set[Future[_Response]] = set()

    def call(self, function: Callable[[], Value], stop: Stop) -> Value:
        request = dumps(function)
        try:
            future = self._submit(_call_on_worker, request)
            while not concurrent.futures.wait([future], POLL_SECONDS).done:
                if stop.is_set():
                    future.cancel()
                    raise Cancelled("the run was stopped")
            response = future.result()
        except Cancelled:
            raise
        except Exception as error:
            raise ExecutorError(
                f"The executor can't run anything ({type(error).__name__}: {error}). "
                "Check that it is open, and that its workers have skilleval."
            ) from error
        value = loads(response)
        if isinstance(value, Exception):
            value.add_note("This was raised on one of the executor's workers.")
            raise value
        return cast("Value", value)

    def start(self, task: Task, stop: Stop, report: Report) -> None:
        self._packer = self._packer or PayloadPacker(stop)
        payload, fingerprints = self._packer.pack(task)
        self._futures.add(future := self._submit(_run_on_worker, dumps(payload)))
        future.add_done_callback(functools.partial(self._on_done, task, fingerprints, report))

    def cancel_waiting(self) -> None:
        # Dask would drop the result of a task that is already running, and it can't say which are.
        if isinstance(self._executor, ProcessPoolExecutor):
            self.close()

    def close(self) -> None:
        for future in self._futures.copy():
            future.cancel()

    def _submit(self, function: Callable[[bytes, bytes], Any], data: bytes) -> "Future[Any]":
        # Dask runs equal calls only once unless it is told otherwise, so no two of ours are equal.
        return self._executor.submit(function, data, os.urandom(16))

    def _on_done(self, task: Task, local: Fingerprints | None, report: Report, future: "Future[_Response]") -> None:
        self._futures.discard(future)
        message: WorkerMessage
        try:
            if future.cancelled():
                raise CancelledError
            message = Finished(_with_local_fingerprints(_result_of(task, future.result()), local))
        except BaseException as error:
            message = Crashed(error)
        report(message)


def _with_local_fingerprints(result: Result, local: Fingerprints | None) -> Result:
    """Give a trial the caller's fingerprints. A worker lacks the author's repositories and a notebook's source."""
    if not (local and isinstance(result, Trial) and (remote := result.fingerprints)):
        return result
    return evolve(
        result,
        fingerprints=evolve(
            local,
            skills=remote.skills if result.reused else local.skills,  # A regraded trial keeps those that it ran with.
            agent=remote.agent,
            sandbox=remote.sandbox,
            incomplete=remote.incomplete,
            judge=remote.judge if remote.judge in ("", UNKNOWN_JUDGE) else local.judge,
        ),
    )


def _result_of(task: Task, response: _Response) -> Result:
    data, spent, judged = response
    try:
        if isinstance(data, bytes):
            return cast("Result", loads(data))
    except ExecutorError as error:
        data = describe(error, error.kind)
    lost = task.error_result(str(data))
    if isinstance(lost, Trial) and judged:
        lost = evolve(lost, verdicts=(Verdict(Status.ERROR, reason=str(data), usage=judged),))
    return evolve(lost, usage=spent)


def _call_on_worker(request: bytes, _nonce: bytes) -> bytes:
    """Call a pickled function, and return its value or its exception, pickled."""
    try:
        return dumps(loads(request)())
    except Exception as error:
        try:
            loads(response := dumps(error))
        except SkillEvalError:
            return dumps(ExecutorError(f"{type(error).__name__}: {error}"))
        return response


def _run_on_worker(payload: bytes, _nonce: bytes) -> _Response:
    """Unpack a task and run it. Its files go beside the workspaces, where no agent can read them."""
    spent = judged = None
    try:
        folder = TempDir(keep=False)
        try:
            task = cast(TaskPayload, loads(payload)).unpack(folder.work)
            Requirements.of([task]).check()  # This worker may not be the one that was checked.
            result = task.run()
        finally:
            folder.release()
        spent, judged = result.usage, getattr(result, "judge_usage", None)
        return dumps(result), spent, judged
    except (Exception, SystemExit) as error:
        return describe(error, ErrorKind.EXECUTOR), spent, judged
