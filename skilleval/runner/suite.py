"""`run_suite` for a caller with an event loop."""

import concurrent.futures
import contextlib
import functools
import inspect
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, TypeAlias

from attrs import evolve, frozen

from skilleval.core.errors import ArgumentError, Cancelled, HarnessError
from skilleval.core.finding import PARTIAL_RESULTS, Finding
from skilleval.core.results import Results
from skilleval.core.text import counted
from skilleval.core.validators import StrPath, require_count, require_flag
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness, candidate_harnesses
from skilleval.judge.grade import JudgeLike
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.budget import Cap, require_amount
from skilleval.runner.execution.scheduler import Scheduler
from skilleval.runner.execution.workers import CallersThreads, OwnThreads, Stop, Workers
from skilleval.runner.options import HarnessesLike, SuitesLike, as_suites, as_tiers, harnesses_by_suite
from skilleval.runner.plan import Design, Plan
from skilleval.runner.preflight import needs_of
from skilleval.runner.progress import Progress, is_shown, progress_bar
from skilleval.runner.task import Announcer, AnyJob, Ending, Event, Listener, WorkspaceOptions
from skilleval.runner.trigger import Sampling

# The store's modules are imported where they are used, so that a run without one never loads them.
if TYPE_CHECKING:
    from skilleval.store.store import ResultStore

import contextvars
import logging
import math
from collections.abc import Collection, Coroutine, Iterator
from statistics import harmonic_mean
from typing import Any, ParamSpec

from skilleval.core.errors import StoreError
from skilleval.core.statistics import out_of_reach, require_min_lift
from skilleval.core.trial import Trial
from skilleval.runner.options import TIERS, Only, Tier, as_only
from skilleval.runner.preview import SweepPlan
from skilleval.runner.reuse import Reuse
from skilleval.runner.task import Result, Task
from skilleval.runner.trial import CaseJob
from skilleval.runner.trigger import TRIGGER_RUNS, TRIGGER_TURNS, QueryJob
from skilleval.store.recorder import Recorder
from skilleval.store.store import ResultStore
from skilleval.workspace.workspace import Paths

# MERGED FROM runner.sweep: A plan's jobs, from the checks before the first run to the results after the last.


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
            return candidate_harnesses(given)[0]  # It will only give its name to trials that never start.

    def run(
        self, jobs: Iterable[AnyJob], conclude: Callable[[Ending], Results], keep: Listener | None = None
    ) -> Results:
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
        told: Listener | None = (lambda _, task, result: announce(task.event("finish", result))) if announce else None
        concluded: list[Results] = []

        def sum_up(ending: Ending) -> None:
            results, notes = conclude(ending), [*(cap.findings() if cap else ())]
            if schedule.unfinished:
                notes.append(_partial(ending, schedule.unfinished))
            concluded.append(evolve(results, findings=(*results.findings, *notes)))

        try:
            with progress_bar(open_jobs, is_shown(self.progress)) as advance:
                schedule = Scheduler(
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
        from skilleval.runner.execution.remote import Remote  # Most runs need neither pickle nor multiprocessing.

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


# MERGED FROM runner.preparing: From the arguments of `run_suite` to a plan.


StoreLike: TypeAlias = "ResultStore | StrPath | None"


def as_store(store: StoreLike) -> "ResultStore | None":
    if store is None:
        return None
    from skilleval.store.store import ResultStore

    return store if isinstance(store, ResultStore) else ResultStore(store)


def design_of(
    tiers: str | Iterable[str],
    trials: int | None,
    baseline: bool | SkillsLike,
    preload: bool,
    judge: JudgeLike,
    sampling: Sampling,
    conditions: WorkspaceOptions,
) -> Design:
    for name, count in (("trigger_runs", sampling.runs), ("trigger_turns", sampling.turns)):
        require_count(name, count)
    require_flag("preload", preload)
    if trials is not None:
        require_count("trials", trials)
    return Design(
        tiers=as_tiers(tiers),
        trials=trials,
        baseline=None if not baseline else () if baseline is True else as_skills(baseline),
        preload=preload,
        judge=judge,
        sampling=sampling,
        conditions=conditions,
    )


def prepare(
    suite: SuitesLike,
    harness: HarnessesLike | None,
    design: Design,
    sweep: Sweep,
    store: "ResultStore | None",
    *,
    to_run: bool = True,
) -> Plan:
    """A plan that is not `to_run` may name a model that can't run here."""
    suites = as_suites(suite)
    if design.baseline and len(suites) > 1:
        raise ArgumentError("A skill as the baseline belongs to one suite. Run the suites one by one.")

    def choose(given: Harness | str) -> Harness:
        try:
            return sweep.harness(given)
        except HarnessError:
            from skilleval.runner.reuse import as_before

            if isinstance(given, str) and store and (earlier := as_before(given, suites, store)):
                return earlier
            if isinstance(given, str) and not to_run:
                return candidate_harnesses(given)[0]
            raise

    if store:
        design = evolve(design, conditions=design.conditions.hiding([store.directory]))
    harnesses = {} if set(design.tiers) == {"checks"} else harnesses_by_suite(harness, suites, choose)
    return Plan(suites, harnesses, design)


# MERGED FROM runner.keeping: A sweep that saves as it goes.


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


# MERGED FROM runner.run_suite: Suites on models: their checks, their triggers, and their cases in both arms.


def run_suite(
    suite: SuitesLike,
    harness: HarnessesLike | None = None,
    *,
    tiers: Tier | Iterable[Tier] = TIERS,
    trials: int | None = None,
    trigger_runs: int = TRIGGER_RUNS,
    trigger_turns: int = TRIGGER_TURNS,
    decide_early: bool = True,
    baseline: bool | SkillsLike = True,
    preload: bool = False,
    judge: JudgeLike = "auto",
    store: StoreLike = None,
    only: Only | Iterable[Only] | None = None,
    concurrency: int = 4,
    executor: Executor | None = None,
    sandbox: bool | str = True,
    keep_workspaces: bool = False,
    hide: Paths = (),
    allow: Paths = (),
    max_cost: float | None = None,
    cancel: threading.Event | None = None,
    progress: Progress = "auto",
    on_event: Callable[[Event], object] | None = None,
) -> Results:
    """Check the suite's files, try its triggers, and run each case `trials` times with the skill and without.

    `suite` is a `Suite`, a path (file, skill or repository) or several. `harness` is a `Harness`, a
    `"provider/model-id"` string, several, or a mapping from the `agent` that a suite names to those; the checks alone
    need none. A query runs up to `trigger_runs` times for up to `trigger_turns` turns, and with `decide_early` no more
    often than its verdict needs. `baseline` may be a skill, to compare with an older version. What would be wrong for
    every run raises before anything runs; any other failure is that run's error.

    With `preload`, the skill is loaded for the agent in each trial, as when a user names it, so the lift is that of its
    instructions alone. Those results go under the model's name with `+preload`. Triggers are measured as always.

    A `store`, or its folder, gets each result as it finishes. Baselines and the results of an unfinished sweep are
    reused while they hold, and trials whose grading alone changed are graded again. `only` narrows the rest to what is
    `"new"` (missing, stale or in error), `"modified"` or `"failed"`. `plan_suite` shows all that beforehand.

    `concurrency` runs are in flight at most, in threads of our own or on `executor`, which is left running. None starts
    once agents and judge have spent `max_cost` US dollars. After that or `cancel`, what has not run is in error. On
    Ctrl-C the `KeyboardInterrupt` carries what was finished as `.results`. `on_event` hears each start and finish.
    """
    sweep = Sweep(
        concurrency=concurrency,
        executor=executor,
        max_cost=max_cost,
        cancel=cancel,
        progress=progress,
        on_event=on_event,
    )
    sampling = Sampling(runs=trigger_runs, turns=trigger_turns, decide_early=decide_early)
    conditions = WorkspaceOptions(sandbox=sandbox, keep=keep_workspaces, hide=hide, allow=allow)
    design = design_of(tiers, trials, baseline, preload, judge, sampling, conditions)
    chosen, kept = as_only(only, store), as_store(store)
    plan = prepare(suite, harness, design, sweep, kept)
    if kept is None:
        return sweep.run(plan.jobs, lambda _ending: plan.results())

    return run_and_keep(sweep, plan, kept, chosen)


# MERGED FROM runner.plan_suite: What a sweep would do, before anything is spent.


def plan_suite(
    suite: SuitesLike,
    harness: HarnessesLike | None = None,
    *,
    tiers: Tier | Iterable[Tier] = TIERS,
    trials: int | None = None,
    trigger_runs: int = TRIGGER_RUNS,
    trigger_turns: int = TRIGGER_TURNS,
    decide_early: bool = True,
    baseline: bool | SkillsLike = True,
    preload: bool = False,
    judge: JudgeLike = "auto",
    store: StoreLike = None,
    only: Only | Iterable[Only] | None = None,
    concurrency: int = 4,
    executor: Executor | None = None,
    sandbox: bool | str = True,
    keep_workspaces: bool = False,
    hide: Paths = (),
    allow: Paths = (),
    max_cost: float | None = None,
    cancel: threading.Event | None = None,
    progress: Progress = "auto",
    on_event: Callable[[Event], object] | None = None,
    min_lift: float | None = None,
) -> SweepPlan:
    """What `run_suite` would run, reuse and grade again with these arguments, why, and at what likely cost.

    It runs nothing, writes nothing and needs no key. With `min_lift`, it warns where the cases and trials are too few
    for even a perfect skill to show that lift.
    """
    if min_lift is not None:
        require_min_lift(min_lift)
    sweep = Sweep(
        concurrency=concurrency,
        executor=executor,
        max_cost=max_cost,
        cancel=cancel,
        progress=progress,
        on_event=on_event,
    )
    sampling = Sampling(runs=trigger_runs, turns=trigger_turns, decide_early=decide_early)
    conditions = WorkspaceOptions(sandbox=sandbox, keep=keep_workspaces, hide=hide, allow=allow)
    design = design_of(tiers, trials, baseline, preload, judge, sampling, conditions)
    chosen, kept = as_only(only, store), as_store(store)
    plan = prepare(suite, harness, design, sweep, kept, to_run=False)
    warnings = [*_cannot_start(plan), *(() if min_lift is None else _too_few(plan, min_lift))]
    planned = SweepPlan(steps=tuple(Reuse(plan, kept, chosen).steps))
    if max_cost is not None and planned.cost is not None and planned.cost > max_cost:
        warnings.append(f"The likely cost is above max_cost={max_cost:g}, so the sweep may be left unfinished.")
    return SweepPlan(steps=planned.steps, warnings=tuple(dict.fromkeys(warnings)))


def _cannot_start(plan: Plan) -> Iterator[str]:
    for suite, jobs in plan.cases.items():
        for trial in (trial for job in jobs for trial in job.settled() if trial.error):
            yield f'Suite "{suite}": the case "{trial.case_id}" can\'t start: {trial.error}'


def _too_few(plan: Plan, min_lift: float) -> Iterator[str]:
    for suite, jobs in plan.cases.items():
        by_model: dict[str, list[int]] = {job.tasks[0].model: [] for job in jobs}
        for job in jobs:
            if rounds := sum(task.arm == "baseline" for task in job.tasks):
                by_model[job.tasks[0].model].append(rounds)
        for rounds_by_case in by_model.values():
            if not rounds_by_case:
                yield f'Suite "{suite}" will have no lift, as no case runs both with a skill and without.'
                continue
            # Uneven numbers of trials are as precise as their harmonic mean. Rounding up raises no false alarm.
            even = math.ceil(round(harmonic_mean(rounds_by_case), 9))
            if problem := out_of_reach(len(rounds_by_case), even, min_lift):
                yield f'Suite "{suite}": {problem}.'


_Arguments = ParamSpec("_Arguments")


def _awaitable(run: Callable[_Arguments, Results]) -> Callable[_Arguments, Coroutine[Any, Any, Results]]:
    @functools.wraps(run, assigned=("__annotations__",))
    async def run_suite_async(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Results:
        """`run_suite` with the same arguments, in a thread of its own, in which `on_event` is called too.

        Cancelling the task is like setting `cancel`. The `CancelledError` comes once the clean-up is done, and carries
        what was finished as `.results`.
        """
        import asyncio  # It is slow to import, and the caller has done so.

        given: Any = kwargs.get("cancel")
        require_event(given)
        kwargs["cancel"] = stop = Stop(given)
        thread = ThreadPoolExecutor(1, thread_name_prefix="skilleval-sweep")
        call = functools.partial(run, *args, **kwargs)
        sweep = asyncio.wrap_future(thread.submit(contextvars.copy_context().run, call))
        thread.shutdown(wait=False)
        cancelled = None
        try:
            while not sweep.done():
                try:
                    await asyncio.wait([sweep])
                except asyncio.CancelledError as error:
                    cancelled = cancelled or error
                    stop.set()
        finally:
            stop.set()  # Also if the loop is closed under us.
        if cancelled is None:
            return sweep.result()
        if failure := sweep.exception():
            raise cancelled from failure
        cancelled.results = sweep.result()  # type: ignore[attr-defined]
        raise cancelled

    run_suite_async.__qualname__ = run_suite_async.__name__
    return run_suite_async


run_suite_async = _awaitable(run_suite)
