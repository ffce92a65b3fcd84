"""A plan's jobs, from the checks before the first run to the results after the last."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from attrs import frozen

from skilleval.core.fields import require_count
from skilleval.core.results import Results
from skilleval.harnesses.choice import as_harness
from skilleval.harnesses.protocol import Harness
from skilleval.runner.events import Event
from skilleval.runner.preflight import require_ready
from skilleval.runner.progress import Progress, is_shown, progress_bar
from skilleval.runner.schedule import Schedule
from skilleval.runner.work import AnyJob, Ending, Keep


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

    def harness(self, given: Harness | str) -> Harness:
        """A harness as it is, and for a model's name the one that can run it where the trials will run."""
        return as_harness(given)

    def run(self, jobs: Iterable[AnyJob], conclude: Callable[[Ending], Results], keep: Keep | None = None) -> Results:
        """Run the jobs, and return what `conclude` makes of them. Ctrl-C cuts neither `conclude` nor `keep` short.

        Both are called in the caller's thread. `keep` gets each result once its job has it, also those that never
        ran; if it raises, the sweep ends as on Ctrl-C. `conclude` is called once, unless the checks before the first
        run raise. After an interruption the exception goes on, with the results as `.results`.
        """
        samples = [(job, task) for job in jobs if (task := job.sample())]
        require_ready(task for _, task in samples)
        open_jobs = [job for job, _ in samples]
        with progress_bar(sum(job.expected for job in open_jobs), is_shown(self.progress)) as advance:
            try:
                Schedule(open_jobs, advance, concurrency=self.concurrency, cancel=self.cancel, keep=keep).run()
            except BaseException as interrupt:
                interrupt.results = conclude("interrupted")  # type: ignore[attr-defined]
                raise
        return conclude("cancelled" if self.cancel and self.cancel.is_set() else "finished")
