"""A plan's jobs, from the checks before the first run to the results after the last."""

import concurrent.futures
import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor

from attrs import evolve, frozen

from skilleval.core.errors import ArgumentError, Cancelled
from skilleval.core.finding import PARTIAL_RESULTS, Finding
from skilleval.core.results import Results
from skilleval.core.text import counted
from skilleval.core.validators import require_count
from skilleval.harnesses.choice import _candidates, as_harness
from skilleval.harnesses.protocol import Harness
from skilleval.runner.cap import Cap, require_amount
from skilleval.runner.events import Announcer, Event
from skilleval.runner.preflight import needs_of
from skilleval.runner.progress import Progress, is_shown, progress_bar
from skilleval.runner.schedule import Schedule
from skilleval.runner.stopping import Stop
from skilleval.runner.threads import CallersThreads, OwnThreads
from skilleval.runner.work import AnyJob, Ending, Keep
from skilleval.runner.workers import Workers

_CAUSES = {"cancelled": "it was cancelled", "max_cost": "of max_cost", "interrupted": "it was interrupted"}


@frozen(kw_only=True)
class Sweep:
    """How the work is done: the arguments of the same names to `run_suite`."""

    concurrency: int = 4
    executor: Executor | None = None
    max_cost: float | None = None
    cancel: threading.Event | None = None
    progress: Progress = False
    on_event: Callable[[Event], object] | None = None

    def __attrs_post_init__(self) -> None:
        require_count("concurrency", self.concurrency)
        is_shown(self.progress)
        require_event(self.cancel)
        if self.max_cost is not None:
            require_amount(self.max_cost)
        if not isinstance(self.executor, Executor | None):
            raise ArgumentError(
                f"executor is a concurrent.futures.Executor, not {self.executor!r}. "
                "For Dask, pass client.get_executor()."
            )
        if self.on_event is not None and (not callable(self.on_event) or inspect.iscoroutinefunction(self.on_event)):
            raise ArgumentError(f"on_event is a plain function of one Event, not {self.on_event!r}.")

    def harness(self, given: Harness | str) -> Harness:
        """A harness as it is, and for a model's name the one that can run it where the trials will run."""
        if not isinstance(given, str):
            return as_harness(given)
        try:
            return self._workers().call(functools.partial(as_harness, given), Stop(self.cancel))
        except Cancelled:
            return _candidates(given)[0]  # It will only give its name to trials that never start.

    def run(self, jobs: Iterable[AnyJob], conclude: Callable[[Ending], Results], keep: Keep | None = None) -> Results:
        """Run the jobs, and return what `conclude` makes of them. Ctrl-C cuts neither `conclude` nor `keep` short.

        Both are called in the caller's thread. `keep` gets each result once its job has it, also those that never
        ran; if it raises, the sweep ends as on Ctrl-C. `conclude` is called once, unless the checks before the first
        run raise. After an interruption the exception goes on, with the results as `.results`.
        """
        open_jobs, workers = [job for job in jobs if job.sample()], self._workers()
        if open_jobs:
            with contextlib.suppress(Cancelled):
                workers.call(needs_of(filter(None, (job.sample() for job in open_jobs))).require, Stop(self.cancel))
        cap = None if self.max_cost is None else Cap(self.max_cost)
        announce = None if self.on_event is None else Announcer(self.on_event)
        told: Keep | None = (lambda _, task, result: announce(task.event("finish", result))) if announce else None
        concluded: list[Results] = []

        def sum_up(ending: Ending) -> None:
            results, notes = conclude(ending), [*(cap.findings() if cap else ())]
            if schedule.unfinished:
                notes.append(_partial(ending, schedule.unfinished))
            concluded.append(evolve(results, findings=(*results.findings, *notes)))

        try:
            with progress_bar(open_jobs, is_shown(self.progress)) as advance:
                schedule = Schedule(
                    open_jobs,
                    concurrency=self.concurrency,
                    cancel=self.cancel,
                    workers=workers,
                    cap=cap,
                    started=(lambda task: announce(task.event("start"))) if announce else None,
                    finished=filter(None, (keep, advance, told)),
                )
                schedule.run(sum_up)
        except BaseException as interrupt:
            if concluded:
                interrupt.results = concluded[0]  # type: ignore[attr-defined]
            raise
        return concluded[0]

    def _workers(self) -> Workers:
        if self.executor is None:
            return OwnThreads()
        # Python 3.14's pool of interpreters is a pool of threads by its class, but they share no objects.
        apart = getattr(concurrent.futures, "InterpreterPoolExecutor", ())
        if isinstance(self.executor, ThreadPoolExecutor) and not isinstance(self.executor, apart):
            return CallersThreads(self.executor)
        from skilleval.runner.remote import Remote  # Most runs need neither pickle nor multiprocessing.

        return Remote(self.executor)


def require_event(cancel: object) -> None:
    if cancel is not None and not callable(getattr(cancel, "is_set", None)):
        raise ArgumentError(f"cancel is a threading.Event, not {cancel!r}.")


def _partial(ending: Ending, unfinished: int) -> Finding:
    """An error, since the runs that are missing may be a baseline's or too few to change any case's status."""
    message = (
        f"These results are partial: the sweep left {counted(unfinished, 'run')} undone because {_CAUSES[ending]}."
    )
    return Finding(None, None, PARTIAL_RESULTS, "error", message)
