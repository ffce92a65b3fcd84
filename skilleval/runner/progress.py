"""Telling the caller how a sweep goes: the progress bar, and `on_event`."""

import contextlib
import logging
import sys
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Literal

from skilleval.core.errors import ArgumentError
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.runner.task import AnyJob, Event, Listener, Result, Task

Progress = bool | Literal["auto"]


log = logging.getLogger("skilleval")


def require_progress(progress: object) -> None:
    if progress not in (True, False, "auto"):
        raise ArgumentError(f'progress is True, False or "auto", not {progress!r}.')


class EventSender:
    """Calls `on_event` as tasks start and finish. Its errors are logged and stop nothing."""

    def __init__(self, on_event: Callable[[Event], object]) -> None:
        self._on_event, self._has_failed = on_event, False

    def started(self, task: Task) -> None:
        self._send(task.event("start"))

    def finished(self, _job: AnyJob, task: Task, result: Result) -> None:
        self._send(task.event("finish", result))

    def _send(self, event: Event) -> None:
        try:
            self._on_event(event)
        except Exception:
            level, self._has_failed = logging.DEBUG if self._has_failed else logging.WARNING, True
            log.log(level, "on_event raised. The run goes on, and further errors are logged as debug.", exc_info=True)


@contextlib.contextmanager
def progress_bar(jobs: Sequence[AnyJob], progress: Progress) -> Iterator[Listener | None]:
    """Show a progress bar, if one is wanted. Yields the function that advances it, or `None`."""
    if not (jobs and (_is_watched() if progress == "auto" else progress)):
        yield None
        return
    expected = {id(job): job.expected for job in jobs}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets it warns, and then draws a good bar as text.
        from tqdm.auto import tqdm

    class Bar(tqdm):  # type: ignore[type-arg]
        monitor_interval = 0  # That thread would outlive the run.

    counts: Counter[Status] = Counter()
    with Bar(total=sum(expected.values()), unit="run", leave=False, miniters=1, dynamic_ncols=True) as bar:

        def advance(job: AnyJob, _task: Task, result: Result) -> None:
            if isinstance(result, Trial):
                counts[result.status] += 1
            elif result.error:
                counts[Status.ERROR] += 1
            before, expected[id(job)] = expected[id(job)], job.expected
            bar.total = (bar.total or 0) + expected[id(job)] - before
            bar.set_postfix_str(", ".join(f"{counts[s]} {s}" for s in Status if counts[s]), refresh=False)
            bar.update()

        yield advance


def _is_watched() -> bool:
    """Whether output goes to a terminal or a notebook."""
    if sys.stderr is not None and sys.stderr.isatty():
        return True
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return getattr(shell, "kernel", None) is not None
