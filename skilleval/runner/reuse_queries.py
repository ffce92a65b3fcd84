"""Which of a query's runs a store already has."""

from collections.abc import Collection, Iterator, Mapping

from attrs import evolve

from skilleval.core.trigger_result import TriggerResult, classify_run
from skilleval.core.verdict import Status
from skilleval.runner.query_job import QueryJob
from skilleval.runner.reuse_cases import AFRESH, FAILED, LEFT_OUT, MISSING, RESUMED, TOO_FEW
from skilleval.runner.steps import Action, PlanStep, price
from skilleval.store.entries import Query, run_id
from skilleval.store.lookup import StoredResults, StoredRun


class QueryReuse:
    """Sets a job up to use what is kept by any suite that shares it. `known` is by the suite's name."""

    def __init__(self, job: QueryJob, known: Mapping[str, StoredResults], only: Collection[str]) -> None:
        self._job, self._known, self._only = job, known, only
        query = job.task.query
        self._kept = list({run_id(k.run): k for suite, _, _ in job.askers for k in known[suite].runs(query)}.values())
        self._holding = [kept for kept in self._kept if not self._fault(kept)]
        self._stored = {
            (suite, asked): known[suite].triggers.get(asked)
            for suite, trigger, skill in job.askers
            for asked in [Query(skill.name, query, trigger.should_trigger)]
        }

    def apply(self) -> Iterator[PlanStep]:
        job, statuses = self._job, {result.status for result in self._stored.values() if result}
        if not self._is_selected(statuses):
            job.called_off = True
            yield self._left()
            return
        afresh = AFRESH if not self._only else FAILED if "failed" in self._only and Status.FAIL in statuses else None
        usable = [kept for kept in self._holding if kept.interrupted or not afresh]
        usable = sorted(usable, key=lambda kept: not kept.interrupted)[: job.sampling.runs]
        void = {result.skill: result.void for result in self._stored.values() if result and result.void}
        job.reuse([kept.run for kept in usable], void if usable and not (afresh or usable[0].interrupted) else {})
        if usable:
            yield self._step("reuse", len(usable), RESUMED if usable[0].interrupted else "nothing changed")
        if count := job.expected:
            reason = next(filter(None, map(self._fault, self._kept)), (afresh or TOO_FEW) if self._kept else MISSING)
            others = (run.usage for suite, _, _ in job.askers for run in self._known[suite].every_run())
            each = price((kept.run.usage for kept in self._kept), others)
            further = job.sampling.runs - len(usable) - count
            yield evolve(self._step("run", count, reason), further=further, cost=None if each is None else each * count)

    def left_alone(self) -> Iterator[tuple[tuple[str, str, Query], TriggerResult | None]]:
        """By suite, model and query, the stored results that stand for a job that `only=` leaves out."""
        for (suite, query), result in self._stored.items() if self._job.called_off else ():
            stale = result is not None and any(run.fingerprint != self._job.fingerprint for run in result.attempts)
            yield (suite, self._job.task.model, query), result and evolve(result, stale=stale)

    def _fault(self, kept: StoredRun) -> str | None:
        if kept.modified(self._job.fingerprint):
            return "a name or description changed"
        if any(classify_run(kept.run, skill.name) == "error" for skill in self._job.task.watched):
            return "it ended in error"
        return None if kept.run.fingerprint == self._job.fingerprint else "the harness or trigger_turns changed"

    def _is_selected(self, statuses: set[Status]) -> bool:
        turned_round = bool(self._kept) and None in self._stored.values()
        modified = turned_round or any(kept.modified(self._job.fingerprint) for kept in self._kept)
        return (
            not self._only
            or "new" in self._only
            or ("failed" in self._only and bool(statuses - {Status.PASS}))
            or ("modified" in self._only and modified)
            or any(kept.interrupted for kept in self._holding)
        )

    def _left(self) -> PlanStep:
        fault = MISSING if None in self._stored.values() else next(filter(None, map(self._fault, self._kept)), None)
        if fault:
            return self._step("leave", len(self._kept) or self._job.sampling.runs, f"{fault}, but {LEFT_OUT}")
        return self._step("reuse", len(self._kept), "nothing changed")

    def _step(self, action: Action, count: int, reason: str) -> PlanStep:
        task, suite = self._job.task, self._job.askers[0][0]
        return PlanStep(suite=suite, model=task.model, query=task.query, action=action, count=count, reason=reason)
