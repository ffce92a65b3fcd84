"""A plan held against a store: what need not run, and results that are whole all the same."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence

from attrs import evolve, frozen

from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.errors import ErrorKind, kind_of
from skilleval.core.finding import Finding
from skilleval.core.results import Missing, Results
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm, Fingerprints, case_status
from skilleval.core.trigger_result import TriggerResult, classify_run
from skilleval.core.verdict import Status
from skilleval.fingerprints.parts import harness_digest, judge_digest
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import candidate_harnesses
from skilleval.runner.plan import Plan
from skilleval.runner.preview import Action, PlanStep, mean_cost, total_cost
from skilleval.runner.regrade import RegradeTask
from skilleval.runner.trial import CaseJob, TrialTask
from skilleval.runner.trigger import QueryJob
from skilleval.store.entries import Query, run_id
from skilleval.store.lookup import NOT_REBUILT, StoredResults, StoredRun, StoredTrial, Use, look_up_all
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
    for harness in candidate_harnesses(model):
        agent, names = harness_digest(harness), (harness.model, with_preload_suffix(harness.model))
        for known in (known for suite in suites for known in look_up_all(store, suite, names).values()):
            if any(trial.fingerprints and trial.fingerprints.agent == agent for trial in known.every_trial()) or any(
                f"-{agent}" in (run.fingerprint or "") for run in known.every_run()
            ):
                return harness
    return None


# MERGED FROM runner.reuse_cases: Which of a case's trials a store already has, and which have to run or be graded again.


AFRESH = "it is measured anew unless only= narrows the sweep"
FAILED = "it did not pass"
RESUMED = "an unfinished sweep paid for it"
MISSING = "it has no result"
TOO_FEW = "too few are stored"
LEFT_OUT = "only= leaves it out"


@frozen
class _Offer:
    kept: StoredTrial
    use: Use
    why: str


class CaseReuse:
    """Sets a job up to use what is kept. `wanted` are the fingerprints that each arm would have if it ran now."""

    def __init__(
        self, job: CaseJob, known: StoredResults, wanted: dict[Arm, Fingerprints], only: Collection[str]
    ) -> None:
        self._job, self._known, self._wanted, self._only = job, known, wanted, only
        self._first = first = job.tasks[0]
        self._tasks = {arm: [task for task in job.tasks if task.arm == arm] for arm in wanted}
        self._offers = {
            arm: [_Offer(kept, *kept.use(first.case, parts)) for kept in known.trials(first.case.id, arm)]
            for arm, parts in wanted.items()
        }

    def apply(self) -> Iterator[PlanStep]:
        status = self._stored_status()
        selected, afresh = self._is_selected(status), self._why_afresh(status)
        for arm, tasks in self._tasks.items():
            offers = self._offers[arm]
            done = self._fill(tasks, offers, afresh if arm == "skill" else None) if selected else self._leave(arm)
            for (action, reason), count in Counter(done).items():
                each = self._price(action, arm)
                yield PlanStep(
                    suite=self._first.suite,
                    model=self._first.model,
                    case=self._first.case.id,
                    arm=arm,
                    action=action,
                    count=count,
                    reason=reason,
                    cost=None if each is None else each * count,
                )

    def _stored_status(self) -> Status | None:
        statuses = [offer.kept.trial.status for offer in self._offers["skill"] if not offer.kept.interrupted]
        return case_status(statuses[: len(self._tasks["skill"])], self._first.case.policy) if statuses else None

    def _is_selected(self, status: Status | None) -> bool:
        offers = [(arm, offer) for arm, offers in self._offers.items() for offer in offers]
        return (
            not self._only
            or "new" in self._only
            or ("failed" in self._only and status not in (Status.PASS, None))
            or ("modified" in self._only and any(offer.kept.modified(self._wanted[arm]) for arm, offer in offers))
            or any(offer.kept.interrupted and offer.use != "run" for _, offer in offers)
        )

    def _why_afresh(self, status: Status | None) -> str | None:
        """Why trials with the skill run again although they hold. All or none: keeping the passes would flatter."""
        for arm, offers in self._offers.items():
            for offer in offers:
                trial = offer.kept.trial
                # A check that breaks on a reply will break on it again, and must not hold the case back for ever.
                broke = kind_of(trial.error) is ErrorKind.ASSERTION and not offer.kept.modified(self._wanted[arm])
                if offer.use == "regrade" and not broke:
                    return None
        if not self._only:
            return AFRESH
        return FAILED if "failed" in self._only and status is Status.FAIL else None

    def _fill(
        self, tasks: Sequence[TrialTask], offers: Sequence[_Offer], afresh: str | None
    ) -> Iterator[tuple[Action, str]]:
        usable = [offer for offer in offers if offer.use != "run" and (offer.kept.interrupted or not afresh)]
        for task, offer in zip(tasks, usable, strict=False):
            trial = offer.kept.trial
            if offer.use == "reuse":
                self._job.reuse(task, trial)
            else:
                self._job.regrade(
                    task, RegradeTask(task.suite, task.case, trial, task.skills, task.judge, task.conditions)
                )
            yield offer.use, RESUMED if offer.use == "reuse" and offer.kept.interrupted else offer.why
        reasons = [offer.why for offer in offers if offer.use == "run"]
        otherwise = (afresh or TOO_FEW) if offers else MISSING
        for number in range(len(tasks) - len(usable)):
            yield "run", reasons[number] if number < len(reasons) else otherwise

    def _leave(self, arm: Arm) -> Iterator[tuple[Action, str]]:
        offers = [offer for offer in self._offers[arm] if not offer.kept.interrupted and self._offers["skill"]]
        for task, offer in zip(self._tasks[arm], [*offers, *[None] * len(self._tasks[arm])], strict=False):
            self._job.reuse(task, offer.kept.trial if offer else None)
            if offer and offer.use == "reuse":
                yield "reuse", offer.why
            else:
                yield "leave", f"{offer.why if offer else TOO_FEW if offers else MISSING}, but {LEFT_OUT}"

    @property
    def stale(self) -> bool:
        """Whether the job holds a kept trial whose inputs have changed."""
        held = {id(trial) for trial in self._job.settled()}
        return any(
            id(trial := offer.kept.trial) in held
            and not ((has := trial.fingerprints) and has.graded_as(wanted) and _saw_the_same(has, wanted))
            for arm, wanted in self._wanted.items()
            for offer in self._offers[arm]
        )

    def _price(self, action: Action, arm: Arm) -> float | None:
        if action in ("reuse", "leave"):
            return 0.0
        own = [offer.kept.trial for offer in self._offers[arm]]
        agent = (
            mean_cost((t.usage for t in own), (t.usage for t in self._known.every_trial())) if action == "run" else 0.0
        )
        if self._first.needed_judge is None:
            return agent
        return total_cost(
            [agent, mean_cost((t.judge_usage for t in own), (t.judge_usage for t in self._known.every_trial()))]
        )


def _saw_the_same(has: Fingerprints, wanted: Fingerprints) -> bool:
    """An agent that never answered left no fingerprint."""
    return has.authored == wanted.authored and has.agent in ("", wanted.agent)


# MERGED FROM runner.reuse_queries: Which of a query's runs a store already has.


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
            each = mean_cost((kept.run.usage for kept in self._kept), others)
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
