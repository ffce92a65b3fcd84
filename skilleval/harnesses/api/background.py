"""A private event loop, so that a request in flight can be given up from any thread, a notebook's included."""

import asyncio
import concurrent.futures
import os
import threading
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")

_POLL = 0.05
_loops: dict[int, asyncio.AbstractEventLoop] = {}  # By process, since a fork has its parent's loop but not the thread.


def wait_for(work: Coroutine[Any, Any, _Result], check: Callable[[], None]) -> _Result:
    """The result of `work`, which is cancelled as soon as `check` raises."""
    future = asyncio.run_coroutine_threadsafe(work, _loop())
    try:
        while not concurrent.futures.wait([future], _POLL).done:
            check()
        return future.result()
    finally:
        future.cancel()


def _loop() -> asyncio.AbstractEventLoop:
    process = os.getpid()
    if process not in _loops:
        loop = asyncio.new_event_loop()
        if _loops.setdefault(process, loop) is loop:
            threading.Thread(target=loop.run_forever, name="skilleval-api", daemon=True).start()
        else:
            loop.close()
    return _loops[process]
