"""Deciding what a sweep reuses from a store, what it regrades, and what it runs."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from typing import Literal

from attrs import evolve, frozen

from skilleval.core.activation import is_preloaded, without_preload_suffix
from skilleval.core.errors import ErrorKind, kind_of
from skilleval.core.finding import Finding
from skilleval.core.results import Missing, Results
from skilleval.core.text import counted, listing
from skilleval.core.trial import Arm, Fingerprints, Trial, case_status
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import Freshness, Part, query_freshness, trial_freshness
from skilleval.fingerprints.parts import judge_digest
from skilleval.runner.budget import mean_cost, total_cost
from skilleval.runner.plan import Plan
from skilleval.runner.regrade import RegradeTask, why_not_regradable
from skilleval.runner.trial import CaseJob, TrialTask
from skilleval.runner.trigger import QueryJob
from skilleval.store.entries import Query, run_id
from skilleval.store.lookup import StoredResults, StoredTrial, look_up
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter

Action = Literal["run", "regrade", "reuse", "leave"]

_UNCHANGED = "nothing changed"
_ERROR = "it ended in error"
_MEASURED_AGAIN = "it is measured anew unless only= narrows the sweep"
_FAILED = "it did not pass"
_RESUMED = "an unfinished sweep paid for it"
_MISSING = "it has no result"
_TOO_FEW = "too few are stored"
_LEFT_OUT = "only= leaves it out"
_PART_NAMES: dict[Part, str] = {
    "case": "the case or its fixtures",
    "skills": "the skill",
    "agent": "the harness",
}


@frozen(kw_only=True)
class PlanStep:
    """Some trials of one case, or some runs of one query, that a sweep treats alike.

    Attributes:
        suite: The suite's name.
        model: The harness's model.
        case: For trials, the case's id.
        arm: For trials, their arm.
        query: For a trigger's runs, the query.
        action: `"run"`, `"regrade"`, `"reuse"`, or `"leave"` for what `only=` leaves out and has no fresh result.
        count: How many. A query is counted with the fewest runs that can decide it.
        further: How many more runs a query may take.
        reason: Why this is the action.
        cost: The likely cost of `count` of them in US dollars, or `None` if it is unknown.
    """

    suite: str
    model: str
    case: str | None = None
    arm: Arm | None = None
    query: str | None = None
    action: Action
    count: int
    further: int = 0
    reason: str
    cost: float | None = 0.0


class Reuse:
    """Hands a plan's jobs what the store has for them, and lists the `steps` that follow. It writes nothing.

    Without a store, everything is to run.
    """

    def __init__(self, plan: Plan, store: ResultStore | None, only: Collection[str] | None) -> None:
        self._plan, self._only = plan, only or ()
        self._stored = _look_up_plan(plan, store)
        self.steps: list[PlanStep] = []
        self._stale: set[tuple[str, str, str]] = set()
        self._missing: list[Missing] = []
        self._left_out_queries: dict[tuple[str, str, Query], TriggerResult | None] = {}
        for query_job in plan.triggers.jobs:
            self._apply_to_query(query_job)
        fingerprinter = Fingerprinter(plan.workspace_options.hide)
        for jobs in plan.cases.values():
            judge = judge_digest(jobs[0].tasks[0].judge) if jobs else ""
            for job in jobs:
                if not job.is_precomputed:
                    self._apply_to_case(job, fingerprinter, judge)

    def results(self) -> Results:
        """The plan's results, with stored ones for what `only=` left out, and with those marked that are stale."""
        results, left_out = self._plan.results(), self._left_out_queries
        cases = (evolve(c, stale=True) if (c.suite, c.model, c.id) in self._stale else c for c in results.cases)
        triggers = (left_out.get((t.suite, t.model, Query.of(t)), t) for t in results.triggers)
        missing = (Missing(suite=s, model=m, query=q.query) for (s, m, q), stored in left_out.items() if not stored)
        return evolve(
            results,
            cases=tuple(cases),
            triggers=tuple(filter(None, triggers)),
            missing=(*self._missing, *missing),
            findings=(*results.findings, *self._findings()),
        )

    def _apply_to_query(self, job: QueryJob) -> None:
        stored = {asker.suite: self._stored[asker.suite][job.task.model] for asker in job.askers}
        reuse = _QueryReuse(job, stored, self._only)
        self.steps += reuse.apply()
        self._left_out_queries.update(reuse.left_out_results())

    def _apply_to_case(self, job: CaseJob, fingerprinter: Fingerprinter, judge: str) -> None:
        suite, case, model = job.tasks[0].suite, job.tasks[0].case, job.tasks[0].model
        job.current = current = {
            arm: fingerprinter.of(case, installed, agent=job.agent_digest(), judge=judge)
            for arm, installed in {task.arm: task.installation for task in job.tasks}.items()
        }
        stored = self._stored[suite][model]
        # A preloaded sweep can use a normal one's baseline. The reverse is unsafe: its own may have had no tools.
        if is_preloaded(model) and "baseline" in current:
            for each in self._stored[suite][without_preload_suffix(model)].trials(case.id, "baseline"):
                if not each.trial.skills and _assess(each, job.tasks[0], current["baseline"]).action == "reuse":
                    stored.add_trial(evolve(each.trial, model=model), interrupted=False)
        reuse = _CaseReuse(job, stored, current, self._only)
        self.steps += reuse.apply()
        if reuse.uses_stale_trial:
            self._stale.add((suite, model, case.id))
        if not job.tasks:
            self._missing.append(Missing(suite=suite, model=model, case=case.id))

    def _findings(self) -> Iterator[Finding]:
        cases_by_reason: dict[tuple[str, str], dict[str, None]] = {}
        for suite, jobs in self._plan.cases.items():
            for job in jobs:
                for reason in job.not_regraded:
                    cases_by_reason.setdefault((suite, reason), {})[job.tasks[0].case.id] = None
        for (suite, reason), ids in cases_by_reason.items():
            message = f'Suite "{suite}": {listing(ids)} could not be graded again without a new run: {reason}.'
            yield Finding(None, None, "not-regraded", "warning", message)
        if left := {(s.suite, s.model, s.case, s.query) for s in self.steps if s.action == "leave"}:
            message = f'only= left out {counted(len(left), "result")}: missing, stale or in error. Add "new" to it.'
            yield Finding(None, None, "left-out", "warning", message)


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


def _is_selected(only: Collection[str], *, failed: bool, modified: bool, resumable: bool) -> bool:
    """Whether `only=` lets a case or query run. What an unfinished sweep began is always finished."""
    return not only or "new" in only or ("failed" in only and failed) or ("modified" in only and modified) or resumable


def _why_run_again(only: Collection[str], failed: bool) -> str | None:
    """Why results with the skill are measured again although they are fresh."""
    if not only:
        return _MEASURED_AGAIN
    return _FAILED if "failed" in only and failed else None


@frozen
class _Candidate:
    """A stored trial, with what can be done with it now and why. `not_regradable` is why regrading isn't enough."""

    trial: Trial
    interrupted: bool
    freshness: Freshness
    action: Action
    reason: str
    not_regradable: str | None = None


def _assess(stored: StoredTrial, task: TrialTask, current: Fingerprints) -> _Candidate:
    """Decide between reusing, regrading and running. A trial in error is never reused."""
    trial, freshness = stored.trial, trial_freshness(stored.trial, current)
    in_error = trial.status is Status.ERROR

    def decide(action: Action, reason: str, not_regradable: str | None = None) -> _Candidate:
        return _Candidate(trial, stored.interrupted, freshness, action, reason, not_regradable)

    if in_error and not any(verdict.status is Status.ERROR for verdict in trial.verdicts):
        return decide("run", _ERROR)
    if trial.fingerprints is None:
        return decide("run", "what it depended on is not known")
    if freshness.needs_run:
        names = _PART_NAMES | ({"case": "the case or the neighbours"} if task.installation.neighbours else {})
        changed = (name for part, name in names.items() if part in freshness.changed)
        return decide("run", f"{' and '.join(changed)} changed")
    if freshness.is_fresh and not in_error:
        return decide("reuse", _UNCHANGED)
    reason = "its grading ended in error" if in_error else "its grading changed"
    if problem := why_not_regradable(trial, task.case):
        return decide("run", f"{reason}, and it can't be graded again: {problem}", problem)
    return decide("regrade", reason)


class _CaseReuse:
    """Hands one case's job its stored trials. `current` has the fingerprints that each arm would have now."""

    def __init__(
        self, job: CaseJob, stored: StoredResults, current: Mapping[Arm, Fingerprints], only: Collection[str]
    ) -> None:
        self._job, self._stored, self._only = job, stored, only
        self._first = first = job.tasks[0]
        self._tasks = {arm: [task for task in job.tasks if task.arm == arm] for arm in current}
        self._candidates = {
            arm: [_assess(each, first, current[arm]) for each in stored.trials(first.case.id, arm)] for arm in current
        }
        self.uses_stale_trial = False

    def apply(self) -> Iterator[PlanStep]:
        status = self._stored_status()
        candidates = [each for of_arm in self._candidates.values() for each in of_arm]
        selected = _is_selected(
            self._only,
            failed=status not in (Status.PASS, None),
            modified=any(each.freshness.was_edited for each in candidates),
            resumable=any(each.interrupted and each.action != "run" for each in candidates),
        )
        # All trials with the skill run again, or none: keeping only the passes would raise the score.
        run_again = (
            None if any(map(_needs_regrading, candidates)) else _why_run_again(self._only, status is Status.FAIL)
        )
        for arm in self._tasks:
            actions = self._fill(arm, run_again if arm == "skill" else None) if selected else self._leave(arm)
            for (action, reason), count in Counter(actions).items():
                cost = self._cost_of_one(action, arm)
                yield PlanStep(
                    suite=self._first.suite,
                    model=self._first.model,
                    case=self._first.case.id,
                    arm=arm,
                    action=action,
                    count=count,
                    reason=reason,
                    cost=None if cost is None else cost * count,
                )

    def _stored_status(self) -> Status | None:
        statuses = [each.trial.status for each in self._candidates["skill"] if not each.interrupted]
        return case_status(statuses[: len(self._tasks["skill"])], self._first.case.policy) if statuses else None

    def _fill(self, arm: Arm, run_again: str | None) -> Iterator[tuple[Action, str]]:
        """Give an arm's tasks the usable trials, and yield an action and a reason for each task."""
        tasks, candidates = self._tasks[arm], self._candidates[arm]
        usable = [each for each in candidates if each.action != "run" and (each.interrupted or not run_again)]
        for task, each in zip(tasks, usable, strict=False):
            if each.action == "reuse":
                self._job.reuse(task, each.trial)
                yield "reuse", _RESUMED if each.interrupted else each.reason
            else:
                regrading = RegradeTask(
                    task.suite, task.case, each.trial, task.installation, task.judge, task.workspace_options
                )
                self._job.regrade(task, regrading)
                yield "regrade", each.reason
        to_run = max(0, len(tasks) - len(usable))
        replaced = [each for each in candidates if each.action == "run"][:to_run]
        for each in replaced:
            self._job.not_regraded += (each.not_regradable,) if each.not_regradable else ()
            yield "run", each.reason
        for _ in range(to_run - len(replaced)):
            yield "run", (run_again or _TOO_FEW) if candidates else _MISSING

    def _leave(self, arm: Arm) -> Iterator[tuple[Action, str]]:
        """Like `_fill`, for a case that `only=` leaves out: it shows its committed trials, fresh or not."""
        tasks = self._tasks[arm]
        committed = [each for each in self._candidates[arm] if not each.interrupted and self._candidates["skill"]]
        for task, each in zip(tasks, committed, strict=False):
            self._job.reuse(task, each.trial)
            self.uses_stale_trial |= not each.freshness.is_fresh
            yield ("reuse", each.reason) if each.action == "reuse" else ("leave", f"{each.reason}, but {_LEFT_OUT}")
        self._job.drop(without_trial := tasks[len(committed) :])
        for _ in without_trial:
            yield "leave", f"{_TOO_FEW if committed else _MISSING}, but {_LEFT_OUT}"

    def _cost_of_one(self, action: Action, arm: Arm) -> float | None:
        """Estimate from this arm's stored trials, or else from all of the suite's on this model."""
        if action in ("reuse", "leave"):
            return 0.0
        own, every_trial = [each.trial for each in self._candidates[arm]], self._stored.every_trial
        agent = mean_cost((t.usage for t in own), (t.usage for t in every_trial())) if action == "run" else 0.0
        if self._first.needed_judge is None:
            return agent
        return total_cost([agent, mean_cost((t.judge_usage for t in own), (t.judge_usage for t in every_trial()))])


def _needs_regrading(candidate: _Candidate) -> bool:
    # A check that broke on a reply will break on it again, and must not keep the case from running for ever.
    will_break = kind_of(candidate.trial.error) is ErrorKind.ASSERTION and not candidate.freshness.was_edited
    return candidate.action == "regrade" and not will_break


class _QueryReuse:
    """Hands one query's job the stored runs of any suite that shares it. `stored` is by the suite's name."""

    def __init__(self, job: QueryJob, stored: Mapping[str, StoredResults], only: Collection[str]) -> None:
        self._job, self._stored, self._only = job, stored, only
        query = job.task.query
        self._runs = list({run_id(each.run): each for s in stored.values() for each in s.runs(query)}.values())
        self._committed = {
            (asker.suite, key): stored[asker.suite].triggers.get(key)
            for asker in job.askers
            for key in [Query(asker.skill.name, query, asker.trigger.should_trigger)]
        }

    def apply(self) -> Iterator[PlanStep]:
        job, statuses = self._job, {result.status for result in self._committed.values() if result}
        fresh = [each for each in self._runs if not self._why_unusable(each.run)]
        # Runs without a result mean that the trigger's expectation was changed.
        modified = bool(self._runs) and None in self._committed.values()
        modified = modified or any(self._freshness(each.run).was_edited for each in self._runs)
        resumable = any(each.interrupted for each in fresh)
        if not _is_selected(self._only, failed=bool(statuses - {Status.PASS}), modified=modified, resumable=resumable):
            job.is_left_out = True
            yield self._step_if_left_out()
            return
        run_again = _why_run_again(self._only, Status.FAIL in statuses)
        usable = [each for each in fresh if each.interrupted or not run_again]
        usable = sorted(usable, key=lambda each: not each.interrupted)[: job.max_runs]
        void = {result.skill: result.void for result in self._committed.values() if result and result.void}
        job.reuse([each.run for each in usable], void if usable and not (run_again or resumable) else {})
        if usable:
            yield self._step("reuse", len(usable), _RESUMED if resumable else _UNCHANGED)
        if count := job.expected:
            reason = self._first_problem() or ((run_again or _TOO_FEW) if self._runs else _MISSING)
            others = (run.usage for stored in self._stored.values() for run in stored.every_run())
            cost = mean_cost((each.run.usage for each in self._runs), others)
            further = job.max_runs - len(usable) - count
            yield evolve(self._step("run", count, reason), further=further, cost=None if cost is None else cost * count)

    def left_out_results(self) -> Iterator[tuple[tuple[str, str, Query], TriggerResult | None]]:
        """If `only=` leaves the job out, the committed results that stand for it, by suite, model and query."""
        for (suite, query), result in self._committed.items() if self._job.is_left_out else ():
            stale = result is not None and not all(self._freshness(run).is_fresh for run in result.attempts)
            yield (suite, self._job.task.model, query), result and evolve(result, stale=stale)

    def _freshness(self, run: TriggerRun) -> Freshness:
        return query_freshness(run, self._job.fingerprint)

    def _why_unusable(self, run: TriggerRun) -> str | None:
        freshness = self._freshness(run)
        if freshness.was_edited:
            return "a name or description changed"
        if any(classify_run(run, skill.name) == "error" for skill in self._job.task.watched):
            return _ERROR
        return None if freshness.is_fresh else "the harness or trigger_turns changed"

    def _first_problem(self) -> str | None:
        return next(filter(None, (self._why_unusable(each.run) for each in self._runs)), None)

    def _step_if_left_out(self) -> PlanStep:
        if problem := _MISSING if None in self._committed.values() else self._first_problem():
            return self._step("leave", len(self._runs) or self._job.max_runs, f"{problem}, but {_LEFT_OUT}")
        return self._step("reuse", len(self._runs), _UNCHANGED)

    def _step(self, action: Action, count: int, reason: str) -> PlanStep:
        task, suite = self._job.task, self._job.askers[0].suite
        return PlanStep(suite=suite, model=task.model, query=task.query, action=action, count=count, reason=reason)
