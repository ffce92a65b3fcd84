"""A sweep that saves as it goes."""

import contextlib
import logging
from collections.abc import Collection

from attrs import evolve

from skilleval.core.errors import StoreError
from skilleval.core.finding import Finding
from skilleval.core.results import Results
from skilleval.core.trial import Trial
from skilleval.runner.case_job import CaseJob
from skilleval.runner.plan import Plan
from skilleval.runner.query_job import QueryJob
from skilleval.runner.reuse import Reuse
from skilleval.runner.sweep import Sweep
from skilleval.runner.work import AnyJob, Ending, Result, Task
from skilleval.store.recorder import Recorder
from skilleval.store.store import ResultStore

log = logging.getLogger("skilleval")


def run_and_keep(sweep: Sweep, plan: Plan, store: ResultStore, only: Collection[str]) -> Results:
    """A store that can't be used raises before anything runs. One that fails later costs no result."""
    reuse = Reuse(plan, store, only)
    with Recorder.begin(store, plan.suites) as recorder:
        keeper = _Keeper(recorder, reuse)
        try:
            return sweep.run(plan.jobs, keeper.conclude, keeper.keep)
        finally:
            if not keeper.concluded:
                with contextlib.suppress(StoreError):
                    recorder.withdraw()


class _Keeper:
    def __init__(self, recorder: Recorder, reuse: Reuse) -> None:
        self._recorder, self._reuse = recorder, reuse
        self.concluded = self._has_failed = False

    def keep(self, job: AnyJob, task: Task, result: Result) -> None:
        if result.usage is None and task.harness is not None:
            return  # It never started, and so can wait for the end.
        try:
            if isinstance(job, QueryJob):
                for asker in job.askers:
                    self._recorder.record_trigger(evolve(job.result(*asker), attempts=job.runs[-1:]))
            elif isinstance(job, CaseJob) and isinstance(result, Trial) and (trial := job.kept(result)):
                self._recorder.record(job.tasks[0].suite, trial)
        except Exception as error:
            level, self._has_failed = logging.DEBUG if self._has_failed else logging.WARNING, True
            log.log(level, "A result could not be saved, and will be tried again at the end: %s", error)

    def conclude(self, ending: Ending) -> Results:
        self.concluded = True
        results = self._reuse.results()
        # What is stale came from the store as it is. Saving it would pass it off as made under today's settings.
        fresh = evolve(
            results,
            cases=tuple(case for case in results.cases if not case.stale),
            triggers=tuple(trigger for trigger in results.triggers if not trigger.stale),
        )
        try:
            self._recorder.finish("cancelled" if ending == "max_cost" else ending, fresh)
        except Exception as error:
            message = f"These results are not all saved: {error} Then pass them to ResultStore.save."
            log.error("%s", message)
            return evolve(results, findings=(*results.findings, Finding(None, None, "not-saved", "error", message)))
        return results
