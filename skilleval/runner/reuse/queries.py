"""Handing a query's job its stored runs."""

from collections.abc import Collection, Iterator, Mapping, Sequence

from attrs import evolve

from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, is_from_first_release
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import OUTDATED, Freshness, query_freshness
from skilleval.runner.budget import mean_cost
from skilleval.runner.reuse import steps
from skilleval.runner.reuse.steps import Action, PlanStep
from skilleval.runner.trigger import QueryJob
from skilleval.store.entries import Query, run_id
from skilleval.store.lookup import StoredResults, StoredRun


class QueryReuse:
    """Hands one query's job the stored runs of any suite that shares it. `stored` is by the suite's name."""

    def __init__(self, job: QueryJob, stored: Mapping[str, StoredResults], only: Collection[str]) -> None:
        self._job, self._stored, self._only = job, stored, only
        query = job.task.query
        every = {run_id(each.run): each for own in stored.values() for each in own.runs(query)}.values()
        self._runs = [each for each in every if not each.run.retry]
        self._committed = {
            (asker.suite, key): stored[asker.suite].triggers.get(key)
            for asker in job.askers
            for key in [Query(asker.skill.name, query, asker.trigger.should_trigger)]
        }
        self._results = [result for result in self._committed.values() if result]
        self._without_options = {
            run.id for each in self._results if is_from_first_release(each) for run in each.attempts
        }
        self._outdated = {run.id for each in self._results if each.stale for run in (*each.attempts, *each.retries)}
        self._retries = [each for each in every if each.run.retry and not self._why_unusable(each.run)]

    def apply(self) -> Iterator[PlanStep]:
        job, statuses = self._job, {result.status for result in self._results}
        usable = [each for each in self._runs if not self._why_unusable(each.run)]
        fresh = [result for result in self._results if self._staleness(result) is None]
        planned = max((result.planned for result in fresh), default=0)
        resumable = any(each.interrupted for each in usable)
        # More runs of the failed queries alone would raise the score, so they can only be retries.
        is_unchanged_failure = len(fresh) == len(self._committed) and statuses - {Status.PASS} == {Status.FAIL}
        wants_more = resumable or ("new" in self._only and job.max_runs > planned)
        has_passed = all(result.status is Status.PASS or result.passed_on_retry for result in self._results)
        # Runs without a result mean that the trigger's expectation was changed.
        modified = bool(self._runs) and None in self._committed.values()
        modified = modified or any(self._freshness(each.run).was_edited for each in self._runs)
        failed = bool(statuses - {Status.PASS}) and not is_unchanged_failure
        if "failed" in self._only and is_unchanged_failure and not (wants_more or has_passed):
            yield from self._retry(planned)
        elif steps.is_selected(self._only, failed=failed, modified=modified, resumable=resumable):
            yield from self._fill(usable, planned)
        else:
            job.is_left_out = True
            yield self._step_if_left_out()

    def left_out_results(self) -> Iterator[tuple[tuple[str, str, Query], TriggerResult | None, Freshness | None]]:
        """If `only=` leaves the job out, the committed results that stand for it, and how they are stale."""
        for (suite, query), result in self._committed.items() if self._job.is_left_out else ():
            stale = self._staleness(result) if result else None
            marked = evolve(result, stale=True, why_stale=stale.reason) if result and stale else result
            yield (suite, self._job.task.model, query), marked, stale

    def _fill(self, usable: Sequence[StoredRun], planned: int) -> Iterator[PlanStep]:
        """Give the job the usable runs. Having fewer runs than are stored could hide a failure."""
        job, resumed = self._job, [each.run for each in usable if each.interrupted]
        earlier = [each.run for each in usable if not each.interrupted]
        void = {result.skill: result.void for result in self._results if result.void}
        if self._only:
            job.max_runs = max(job.max_runs, planned)
            runs = [*resumed, *earlier][: max(job.max_runs, sum(each.committed for each in usable))]
            job.reuse(runs, void if runs and not resumed else {})
            job.retries = [each.run for each in self._retries if each.committed]
        else:
            job.reuse(runs := resumed, {})
            if earlier and job.max_runs < planned:
                job.earlier, job.earlier_planned = earlier[:planned], planned
                yield self._step("reuse", len(job.earlier), steps.KEPT)
        if runs:
            yield self._step("reuse", len(runs), steps.RESUMED if resumed else steps.UNCHANGED)
        again = steps.TOO_FEW if self._only else steps.MEASURED_AGAIN
        yield from self._step_to_run(self._first_problem() or (again if self._runs else steps.MISSING))

    def _retry(self, planned: int) -> Iterator[PlanStep]:
        job = self._job
        job.earlier = [each.run for each in self._runs if each.committed]
        job.is_retry, job.max_runs, job.earlier_planned = True, planned, planned
        job.reuse([each.run for each in self._retries if each.interrupted], {})
        yield self._step("reuse", len(job.earlier) + len(job.runs), steps.UNCHANGED)
        yield from self._step_to_run(steps.RETRY)

    def _step_to_run(self, reason: str) -> Iterator[PlanStep]:
        job = self._job
        if count := job.expected:
            others = (run.usage for stored in self._stored.values() for run in stored.every_run())
            cost = mean_cost((each.run.usage for each in self._runs), others)
            further = job.max_runs - len(job.runs) - count
            yield evolve(self._step("run", count, reason), further=further, cost=None if cost is None else cost * count)

    def _freshness(self, run: TriggerRun) -> Freshness:
        is_lenient = run.id in self._without_options and not self._job.task.needs_sandbox
        freshness = query_freshness(run, self._job.fingerprint, unknown=["sandbox"] if is_lenient else ())
        return OUTDATED if freshness.is_fresh and run.id in self._outdated else freshness

    def _staleness(self, result: TriggerResult) -> Freshness | None:
        return next((each for each in map(self._freshness, result.attempts) if not each.is_fresh), None)

    def _why_unusable(self, run: TriggerRun) -> str | None:
        freshness = self._freshness(run)
        is_error = any(classify_run(run, skill.name) == "error" for skill in self._job.task.watched)
        return steps.ERROR if is_error and not freshness.was_edited else freshness.reason or None

    def _first_problem(self) -> str | None:
        return next(filter(None, (self._why_unusable(each.run) for each in self._runs)), None)

    def _step_if_left_out(self) -> PlanStep:
        if problem := steps.MISSING if None in self._committed.values() else self._first_problem():
            return self._step("leave", len(self._runs) or self._job.max_runs, f"{problem}, but {steps.LEFT_OUT}")
        return self._step("reuse", len(self._runs), steps.UNCHANGED)

    def _step(self, action: Action, count: int, reason: str) -> PlanStep:
        task, suite = self._job.task, self._job.askers[0].suite
        return PlanStep(suite=suite, model=task.model, query=task.query, action=action, count=count, reason=reason)
