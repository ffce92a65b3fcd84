"""Applying a store to all jobs of a plan."""

from collections.abc import Iterator

from attrs import evolve

from skilleval.core.activation import is_preloaded, without_preload_suffix
from skilleval.core.case_result import CaseResult
from skilleval.core.finding import Finding
from skilleval.core.results import Missing, Results
from skilleval.core.text import counted, listing
from skilleval.core.trial import NO_JUDGE
from skilleval.core.trigger_result import TriggerResult
from skilleval.fingerprints.doubts import collect_doubts
from skilleval.fingerprints.parts import HarnessDigest, judge_digest
from skilleval.runner.options import RunOptions
from skilleval.runner.plan import Plan
from skilleval.runner.reuse import warnings
from skilleval.runner.reuse.cases import CaseReuse, assess
from skilleval.runner.reuse.queries import QueryReuse
from skilleval.runner.reuse.steps import PlanStep
from skilleval.runner.trial import CaseJob
from skilleval.runner.trigger import QueryJob
from skilleval.store.entries import Query
from skilleval.store.lookup import StoredResults, look_up
from skilleval.store.store import ResultStore
from skilleval.store.update import LeftOut
from skilleval.workspace.inputs import Fingerprinter


class Reuse:
    """Hands a plan's jobs what the store has for them. It writes nothing. Without a store, everything is to run.

    Attributes:
        steps: What follows for each case and query.
        left_out: What the sweep does not cover.
        warnings: What to know before it runs.
    """

    def __init__(self, plan: Plan, options: RunOptions) -> None:
        self._plan, self._options = plan, options
        self._stored = _look_up_plan(plan, options.store)
        self.steps: list[PlanStep] = []
        self.left_out = LeftOut(
            {}, {}, has_judge=options.judge is not None, is_by_result="failed" in (options.only or ())
        )
        self._missing: list[Missing] = []
        self._left_out_queries: dict[tuple[str, str, Query], TriggerResult | None] = {}
        self._harnesses: dict[HarnessDigest, tuple[str, set[tuple[str, str]]]] = {}  # with their suites and models
        self._ids_by_doubt: dict[str, dict[str, None]] = {}
        self._left_behind: set[tuple[str, str, str]] = set()
        self._keeping_more: dict[str, None] = {}
        for query_job in plan.triggers.jobs:
            self._apply_to_query(query_job)
        fingerprinter = Fingerprinter(plan.workspace_options.hide)
        for jobs in plan.cases.values():
            with collect_doubts() as about_judge:
                judge = judge_digest(jobs[0].tasks[0].judge) if jobs else NO_JUDGE
            for job in jobs:
                if not job.is_precomputed:
                    self._apply_to_case(job, fingerprinter, judge, about_judge if job.tasks[0].needed_judge else [])
        self.warnings = list(dict.fromkeys(self._warnings())) if options.store else []

    def results(self) -> Results:
        """The plan's results, with stored ones for what `only=` left out, and with those marked that are stale."""
        results, left_out = self._plan.results(), self._left_out_queries

        def marked(case: CaseResult) -> CaseResult:
            if not (stale := self.left_out.cases.get(key := (case.suite, case.model, case.id))):
                return case
            return evolve(case, stale=True, why_stale=stale.reason, _left_behind=key in self._left_behind)

        triggers = (left_out.get((t.suite, t.model, Query.of(t)), t) for t in results.triggers)
        missing = (Missing(suite=s, model=m, query=q.query) for (s, m, q), stored in left_out.items() if not stored)
        return evolve(
            results,
            cases=tuple(map(marked, results.cases)),
            triggers=tuple(filter(None, triggers)),
            missing=(*self._missing, *missing),
            findings=(*results.findings, *self.warnings, *self._findings()),
        )

    def _apply_to_query(self, job: QueryJob) -> None:
        stored = {asker.suite: self._stored[asker.suite][job.task.model] for asker in job.askers}
        reuse = QueryReuse(job, stored, self._options.only or ())
        self.steps += reuse.apply()
        for key, result, stale in reuse.left_out_results():
            self._left_out_queries[key] = result
            self.left_out.queries.update({key: stale} if stale else {})
        job.agent_digest()
        self._note_harness(job.agent_digest, job.task.model, {(suite, job.task.model) for suite in stored})

    def _apply_to_case(self, job: CaseJob, fingerprinter: Fingerprinter, judge: str, doubts: list[str]) -> None:
        first, agent = job.tasks[0], job.agent_digest()
        suite, case, model = first.suite, first.case, first.model
        with collect_doubts() as about_case:
            job.current = current = {
                arm: fingerprinter.of(case, installed, agent=agent, judge=judge, sandbox=job.sandbox_digest)
                for arm, installed in {task.arm: task.installation for task in job.tasks}.items()
            }
        for reason in (*about_case, *doubts)[:1]:
            self._ids_by_doubt.setdefault(reason, {})[case.id] = None
        self._note_harness(job.agent_digest, first.harness.model, {(suite, model)})
        stored = self._stored[suite][model]
        # A preloaded sweep can use a normal one's baseline. The reverse is unsafe: its own may have had no tools.
        if is_preloaded(model) and "baseline" in current:
            for each in self._stored[suite][without_preload_suffix(model)].trials(case.id, "baseline"):
                if not each.trial.skills and assess(each, first, current["baseline"]).action == "reuse":
                    stored.add_trial(evolve(each.trial, model=model))
        reuse = CaseReuse(job, stored, current, self._options)
        self.steps += reuse.apply()
        if reuse.stale:
            self.left_out.cases[suite, model, case.id] = reuse.stale
        if reuse.was_left_behind:
            self._left_behind.add((suite, model, case.id))
        if reuse.keeps_more:
            self._keeping_more[case.id] = None
        if not job.tasks:
            self._missing.append(Missing(suite=suite, model=model, case=case.id))

    def _note_harness(self, digest: HarnessDigest, model: str, places: set[tuple[str, str]]) -> None:
        self._harnesses.setdefault(digest, (model, set()))[1].update(places)

    def _warnings(self) -> Iterator[Finding]:
        for digest, (model, places) in self._harnesses.items():
            stored = (self._stored[suite][key] for suite, key in places)
            names = {name for each in stored for name in each.harness_names(other_than=digest())}
            yield from warnings.other_harness(digest.harness, model, names)
            yield from warnings.unreliable_harness(digest, model)
        yield from warnings.unreliable_cases(self._ids_by_doubt)
        yield from warnings.moving_refs(job for jobs in self._plan.cases.values() for job in jobs)
        if self._keeping_more:
            yield warnings.warning(
                "more-trials-stored",
                f"These cases have more stored trials than were asked for: {listing(self._keeping_more)}. Those count "
                "beside the new ones. To replace them, ask for as many as are stored.",
            )

    def _findings(self) -> Iterator[Finding]:
        cases_by_reason: dict[tuple[str, str], dict[str, None]] = {}
        for suite, jobs in self._plan.cases.items():
            for job in jobs:
                for reason in job.not_regraded:
                    cases_by_reason.setdefault((suite, reason), {})[job.tasks[0].case.id] = None
        for (suite, reason), ids in cases_by_reason.items():
            message = f'Suite "{suite}": {listing(ids)} could not be graded again without a new run: {reason}.'
            yield warnings.warning("not-regraded", message)
        if left := {(s.suite, s.model, s.case, s.query) for s in self.steps if s.action == "leave"}:
            message = f'only= left out {counted(len(left), "result")}: missing, stale or in error. Add "new" to it.'
            yield warnings.warning("left-out", message)
        for digest, (model, _) in self._harnesses.items():
            yield from warnings.changed_while_running(digest, model)


def _look_up_plan(plan: Plan, store: ResultStore | None) -> dict[str, dict[str, StoredResults]]:
    """What is stored for the plan, by suite and model."""
    models = {suite: {job.tasks[0].model for job in jobs} for suite, jobs in plan.cases.items()}
    for of_suite in models.values():
        of_suite.update([without_preload_suffix(model) for model in of_suite])
    for job in plan.triggers.jobs:
        for asker in job.askers:
            models[asker.suite].add(job.task.model)
    if store is None:
        return {suite: {model: StoredResults() for model in of_suite} for suite, of_suite in models.items()}
    return {suite: look_up(store.directory, suite, of_suite) for suite, of_suite in models.items()}
