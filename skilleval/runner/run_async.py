"""`run_suite` for a caller with an event loop."""

import contextvars
import functools
from collections.abc import Callable, Coroutine
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec

from skilleval.core.results import Results
from skilleval.runner.run_suite import run_suite
from skilleval.runner.stopping import Stop
from skilleval.runner.sweep import require_event

_Arguments = ParamSpec("_Arguments")


def _awaitable(run: Callable[_Arguments, Results]) -> Callable[_Arguments, Coroutine[Any, Any, Results]]:
    @functools.wraps(run, assigned=("__annotations__",))
    async def run_suite_async(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Results:
        """`run_suite` with the same arguments, in a thread of its own, in which `on_event` is called too.

        Cancelling the task is like setting `cancel`. The `CancelledError` comes once the clean-up is done, and carries
        what was finished as `.results`.
        """
        import asyncio  # It is slow to import, and the caller has done so.

        given: Any = kwargs.get("cancel")
        require_event(given)
        kwargs["cancel"] = stop = Stop(given)
        thread = ThreadPoolExecutor(1, thread_name_prefix="skilleval-sweep")
        call = functools.partial(run, *args, **kwargs)
        sweep = asyncio.wrap_future(thread.submit(contextvars.copy_context().run, call))
        thread.shutdown(wait=False)
        cancelled = None
        try:
            while not sweep.done():
                try:
                    await asyncio.wait([sweep])
                except asyncio.CancelledError as error:
                    cancelled = cancelled or error
                    stop.set()
        finally:
            stop.set()  # Also if the loop is closed under us.
        if cancelled is None:
            return sweep.result()
        if failure := sweep.exception():
            raise cancelled from failure
        cancelled.results = sweep.result()  # type: ignore[attr-defined]
        raise cancelled

    run_suite_async.__qualname__ = run_suite_async.__name__
    return run_suite_async


run_suite_async = _awaitable(run_suite)
