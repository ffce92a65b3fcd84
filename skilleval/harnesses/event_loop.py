"""Event loops in threads of their own, so that synchronous code can wait for a coroutine anywhere, and give up."""

import asyncio
import concurrent.futures
import os
import threading
import time
from collections.abc import Awaitable
from typing import TypeVar

from skilleval.core.errors import Cancelled

_Result = TypeVar("_Result")

_POLL = 0.05


class OutOfTime(Exception):
    """The wait ended first. It is no `TimeoutError`, which the coroutine itself may raise."""


class BackgroundLoop:
    """It starts when first used, and stays, since an async client is tied to the loop that first used it."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._loops: dict[int, asyncio.AbstractEventLoop] = {}  # By process: a fork has the loop but not its thread.

    def wait_for(self, work: Awaitable[_Result], timeout: float | None, cancel: threading.Event | None) -> _Result:
        """The result, unless the time runs out or `cancel` is set: then the coroutine is cancelled."""
        future = asyncio.run_coroutine_threadsafe(_awaited(work), self._loop())
        try:
            return result_of(future, timeout, cancel)
        finally:
            future.cancel()

    def has_started(self) -> bool:
        return os.getpid() in self._loops

    def _loop(self) -> asyncio.AbstractEventLoop:
        process = os.getpid()
        if process not in self._loops:
            loop = asyncio.new_event_loop()
            if self._loops.setdefault(process, loop) is loop:
                threading.Thread(target=loop.run_forever, name=self._name, daemon=True).start()
            else:
                loop.close()
        return self._loops[process]


wait_for = BackgroundLoop("skilleval-loop").wait_for
"""For users' async functions."""


def result_of(
    future: "concurrent.futures.Future[_Result]", timeout: float | None, cancel: threading.Event | None
) -> _Result:
    deadline = float("inf") if timeout is None else time.monotonic() + timeout
    while not concurrent.futures.wait([future], max(0, min(_POLL, deadline - time.monotonic()))).done:
        if cancel is not None and cancel.is_set():
            raise Cancelled("the run was stopped")
        if time.monotonic() >= deadline:
            raise OutOfTime
    return future.result()


async def _awaited(awaitable: Awaitable[_Result]) -> _Result:
    try:
        return await awaitable
    except SystemExit as error:  # It would end the loop, and every other trial with it.
        raise RuntimeError(f"the function called exit({error.code!r})") from error
