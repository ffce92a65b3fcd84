"""One event loop in a thread of its own, so that synchronous code can wait for a coroutine anywhere, and give up."""

import asyncio
import concurrent.futures
import functools
import os
import threading
import time
from collections.abc import Awaitable
from typing import TypeVar

from skilleval.core.errors import Cancelled

_Result = TypeVar("_Result")

_POLL = 0.05
_starting = threading.Lock()


class OutOfTime(Exception):
    """The wait ended first. It is no `TimeoutError`, which the coroutine itself may raise."""


def wait_for(awaitable: Awaitable[_Result], timeout: float | None, cancel: threading.Event | None) -> _Result:
    """The result, unless the time runs out or `cancel` is set: then the coroutine is cancelled."""
    with _starting:
        loop = _loop(os.getpid())
    future = asyncio.run_coroutine_threadsafe(_awaited(awaitable), loop)
    try:
        return result_of(future, timeout, cancel)
    finally:
        future.cancel()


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


@functools.cache
def _loop(process: int) -> asyncio.AbstractEventLoop:
    """One for each process, since an async client is tied to the loop that first used it."""
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name="skilleval-loop", daemon=True).start()
    return loop
