"""A plan held against a store: what need not run, and results that are whole all the same."""

from collections.abc import Collection, Iterator, Sequence

from attrs import evolve

from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.finding import Finding
from skilleval.core.results import Missing, Results
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm, Fingerprints
from skilleval.core.trigger_result import TriggerResult
from skilleval.fingerprints.parts import harness_digest, judge_digest
from skilleval.harnesses.choice import _candidates
from skilleval.harnesses.protocol import Harness
from skilleval.runner.case_job import CaseJob
from skilleval.runner.plan import Plan
from skilleval.runner.reuse_cases import CaseReuse
from skilleval.runner.reuse_queries import QueryReuse
from skilleval.runner.steps import PlanStep
from skilleval.store.entries import Query
from skilleval.store.lookup import NOT_REBUILT, StoredResults, look_up_all
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter


class Reuse:
    """Making one sets the plan's jobs up, and writes nothing. Without a store, everything is to run."""

    def __init__(self, plan: Plan, store: ResultStore | None, only: Collection[str]) -> None:
        self._plan = plan
        self.steps: list[PlanStep] = []
        self._stale: set[tuple[str, str, str]] = set()
        self._missing: list[Missing] = []
        self._left_alone: dict[tuple[str, str, Query], TriggerResult | None] = {}
        known = _known(plan, store)
        for job in plan.triggers.jobs:
            reuse = QueryReuse(job, {suite: known[suite][job.task.model] for suite, _, _ in job.askers}, only)
            self.steps += reuse.apply()
            self._left_alone.update(reuse.left_alone())
        fingerprinter = Fingerprinter(plan.conditions.hide)
        for name, jobs in plan.cases.items():
            judge = judge_digest(jobs[0].tasks[0].judge) if jobs else ""
            for each in (each for each in jobs if not each.foregone):
                arms = {task.arm: task for task in each.tasks}
                wanted = {
                    a: fingerprinter.of(t.case, t.skills, agent=each.agent(), judge=judge) for a, t in arms.items()
                }
                case, model = each.tasks[0].case, each.tasks[0].model
                # Never the other way round: a preloaded run's baseline may have done without tools.
                if is_preloaded(model) and "baseline" in wanted:
                    known[name][model].share_baseline(
                        known[name][without_preload_suffix(model)], case, wanted["baseline"], model
                    )
                self._apply(each, known[name][model], wanted, only)

    def _apply(
        self, job: CaseJob, known: StoredResults, wanted: dict[Arm, Fingerprints], only: Collection[str]
    ) -> None:
        first, reuse = job.tasks[0], CaseReuse(job, known, wanted, only)
        job.wanted = wanted
        self.steps += reuse.apply()
        if reuse.stale:
            self._stale.add((first.suite, first.model, first.case.id))
        if not job.tasks:
            self._missing.append(Missing(suite=first.suite, model=first.model, case=first.case.id))

    def results(self) -> Results:
        results = self._plan.results()
        cases = (evolve(c, stale=True) if (c.suite, c.model, c.id) in self._stale else c for c in results.cases)
        triggers = (self._left_alone.get((t.suite, t.model, Query.of(t)), t) for t in results.triggers)
        unasked = (Missing(suite=s, model=m, query=q.query) for (s, m, q), kept in self._left_alone.items() if not kept)
        return evolve(
            results,
            cases=tuple(cases),
            triggers=tuple(filter(None, triggers)),
            missing=(*self._missing, *unasked),
            findings=(*results.findings, *self._findings()),
        )

    def _findings(self) -> Iterator[Finding]:
        again = [(s.suite, s.case, s.reason.partition(f"{NOT_REBUILT}: ")[2]) for s in self.steps if s.action == "run"]
        for suite, jobs in self._plan.cases.items():
            again += [(suite, job.tasks[0].case.id, why) for job in jobs for why in job.not_rebuilt]
        by_cause: dict[tuple[str, str], dict[str, None]] = {}
        for suite, case, why in again:
            if case and why:
                by_cause.setdefault((suite, why), {})[case] = None
        for (suite, why), ids in by_cause.items():
            message = f'Suite "{suite}": {listing(ids)} could not be graded again without a new run: {why}.'
            yield Finding(None, None, "not-regraded", "warning", message)
        if left := {(s.suite, s.model, s.case, s.query) for s in self.steps if s.action == "leave"}:
            message = f'only= left out {counted(len(left), "result")}: missing, stale or in error. Add "new" to it.'
            yield Finding(None, None, "left-out", "warning", message)


def _known(plan: Plan, store: ResultStore | None) -> dict[str, dict[str, StoredResults]]:
    """By suite and model."""
    models = {name: {job.tasks[0].model for job in jobs} for name, jobs in plan.cases.items()}
    for theirs in models.values():
        theirs.update([without_preload_suffix(model) for model in theirs])
    for job in plan.triggers.jobs:
        for suite, _, _ in job.askers:
            models[suite].add(job.task.model)
    if store is None:
        return {name: {model: StoredResults() for model in theirs} for name, theirs in models.items()}
    return {suite.name: look_up_all(store, suite, models[suite.name]) for suite in plan.suites}


def as_before(model: str, suites: Sequence[Suite], store: ResultStore) -> Harness | None:
    """For a model that can't run here, the harness that made its kept results. Grading those again needs no key."""
    for harness in _candidates(model):
        agent, names = harness_digest(harness), (harness.model, with_preload_suffix(harness.model))
        for known in (known for suite in suites for known in look_up_all(store, suite, names).values()):
            if any(trial.fingerprints and trial.fingerprints.agent == agent for trial in known.every_trial()) or any(
                f"-{agent}" in (run.fingerprint or "") for run in known.every_run()
            ):
                return harness
    return None
