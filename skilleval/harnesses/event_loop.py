"""Running coroutines and blocking calls in background threads, so that the caller can wait with a timeout or cancel."""

import asyncio
import concurrent.futures
import os
import threading
import time
from collections.abc import Awaitable, Callable
from concurrent.futures import Future
from typing import TypeVar

from skilleval.core.errors import Cancelled

_Result = TypeVar("_Result")

_POLL_SECONDS = 0.05


class OutOfTime(Exception):
    """The timeout was reached. This is not a `TimeoutError`, because the awaited code may raise that itself."""


class BackgroundLoop:
    """An event loop in a thread of its own, for synchronous callers.

    It starts on first use and never stops, since an async client is tied to the loop that first used it.
    """

    def __init__(self, name: str) -> None:
        self._name = name
        self._loops: dict[int, asyncio.AbstractEventLoop] = {}  # By process: a fork has the loop but not its thread.

    def wait_for(self, work: Awaitable[_Result], timeout: float | None, cancel: threading.Event | None) -> _Result:
        """Run `work` and return its result. It is cancelled if the time runs out or `cancel` is set."""
        future = asyncio.run_coroutine_threadsafe(_without_exit(work), self._loop())
        try:
            return result_of(future, timeout, cancel)
        finally:
            future.cancel()

    def has_started(self) -> bool:
        return os.getpid() in self._loops

    def is_current_thread(self) -> bool:
        return threading.current_thread().name == self._name

    def _loop(self) -> asyncio.AbstractEventLoop:
        process = os.getpid()
        if process not in self._loops:
            loop = asyncio.new_event_loop()
            if self._loops.setdefault(process, loop) is loop:
                threading.Thread(target=loop.run_forever, name=self._name, daemon=True).start()
            else:
                loop.close()
        return self._loops[process]


user_loop = BackgroundLoop("skilleval-loop")
"""The loop that runs users' async agents and tools."""


def start_thread(call: Callable[[], _Result], name: str) -> tuple[threading.Thread, "Future[_Result]"]:
    """Run `call` in a daemon thread, which doesn't block the exit if the call hangs."""
    future: Future[_Result] = Future()

    def run() -> None:
        try:
            future.set_result(call())
        except BaseException as error:
            future.set_exception(error)

    thread = threading.Thread(target=run, name=name, daemon=True)
    thread.start()
    return thread, future


def result_of(future: "Future[_Result]", timeout: float | None, cancel: threading.Event | None) -> _Result:
    """Wait for a future's result. Raises `OutOfTime` after `timeout` seconds, and `Cancelled` if `cancel` is set."""
    deadline = float("inf") if timeout is None else time.monotonic() + timeout
    while not concurrent.futures.wait([future], max(0, min(_POLL_SECONDS, deadline - time.monotonic()))).done:
        if cancel is not None and cancel.is_set():
            raise Cancelled("the run was stopped")
        if time.monotonic() >= deadline:
            raise OutOfTime
    return future.result()


async def _without_exit(awaitable: Awaitable[_Result]) -> _Result:
    try:
        return await awaitable
    except SystemExit as error:  # It would end the loop, and every other trial with it.
        raise RuntimeError(f"the function called exit({error.code!r})") from error
