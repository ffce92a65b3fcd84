"""The event loop of API requests, on which one in flight can be given up from any thread.

It is not the loop of users' async functions: one that blocks would use up other agents' time, and one that calls an
`ApiAgent` would wait for itself.
"""

import asyncio
import os
import threading
from collections.abc import Coroutine
from typing import Any, TypeVar

from skilleval.harnesses.event_loop import result_of

_Result = TypeVar("_Result")

_loops: dict[int, asyncio.AbstractEventLoop] = {}  # By process, since a fork has its parent's loop but not the thread.


def wait_for(work: Coroutine[Any, Any, _Result], timeout: float, cancel: threading.Event | None) -> _Result:
    future = asyncio.run_coroutine_threadsafe(work, _loop())
    try:
        return result_of(future, timeout, cancel)
    finally:
        future.cancel()


def has_started() -> bool:
    return os.getpid() in _loops


def _loop() -> asyncio.AbstractEventLoop:
    process = os.getpid()
    if process not in _loops:
        loop = asyncio.new_event_loop()
        if _loops.setdefault(process, loop) is loop:
            threading.Thread(target=loop.run_forever, name="skilleval-api", daemon=True).start()
        else:
            loop.close()
    return _loops[process]
