"""Saving a sweep's results in a store as they finish."""

import contextlib
import logging
from typing import Self

from attrs import evolve

from skilleval.core.errors import StoreError
from skilleval.core.finding import Finding
from skilleval.core.results import Results
from skilleval.core.text import listing
from skilleval.core.trial import Trial
from skilleval.runner.execution.scheduler import Ending
from skilleval.runner.options import RunOptions
from skilleval.runner.plan import Plan
from skilleval.runner.reuse.sweep import Reuse
from skilleval.runner.task import AnyJob, Result, Task
from skilleval.runner.trial import CaseJob
from skilleval.runner.trigger import QueryJob
from skilleval.store.recorder import Recorder
from skilleval.store.store import ResultStore

log = logging.getLogger("skilleval")


class ResultSaver:
    """Connects a plan to a store: its jobs reuse what is stored, and their new results are saved.

    A store that can't be used raises here, before anything runs. One that fails later costs no result.
    """

    def __init__(self, plan: Plan, store: ResultStore, options: RunOptions) -> None:
        self._reuse = Reuse(plan, options)
        self._recorder = Recorder.begin(store, plan.suites)
        self._is_finished = self._has_failed = False
        for finding in self._reuse.warnings:
            log.warning("%s", finding.message)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._recorder:
            if not self._is_finished:
                with contextlib.suppress(StoreError):
                    self._recorder.discard()

    def save(self, job: AnyJob, task: Task, result: Result) -> None:
        """Add one result to the history."""
        if result.usage is None and task.harness is not None:
            return  # It never started, so it can wait for the end.
        try:
            if isinstance(job, QueryJob):
                for asker in job.askers:
                    self._recorder.record_trigger(evolve(job.result(asker), attempts=job.runs[-1:], retries=()))
            elif isinstance(job, CaseJob) and isinstance(result, Trial) and (trial := job.accepted(result)):
                self._recorder.record(job.tasks[0].suite, trial)
        except Exception as error:
            level, self._has_failed = logging.DEBUG if self._has_failed else logging.WARNING, True
            log.log(level, "A result could not be saved, and will be tried again at the end: %s", error)

    def finish(self, ending: Ending) -> Results:
        """Write the committed files, and return all results, the reused ones included."""
        self._is_finished = True
        results = self._reuse.results()
        # What is stale came from the store as it is. Saving it would pass it off as made under today's settings.
        fresh = evolve(
            results,
            cases=tuple(case for case in results.cases if not case.stale),
            triggers=tuple(trigger for trigger in results.triggers if not trigger.stale),
        )
        try:
            state = "cancelled" if ending == "max_cost" else ending
            refused = self._recorder.finish(state, fresh, left_out=self._reuse.left_out)
        except Exception as error:
            message = f"These results are not all saved: {error} Then pass them to ResultStore.save."
            log.error("%s", message)
            return evolve(results, findings=(*results.findings, Finding(None, None, "not-saved", "error", message)))
        if not refused:
            return results
        message = (
            f"The store keeps its earlier results of {listing(dict.fromkeys(case.id for case in refused))}, since this "
            "sweep had no judge or lacked a program, and skipped checks that those have verdicts for."
        )
        return evolve(results, findings=(*results.findings, Finding(None, None, "verdicts-kept", "warning", message)))
