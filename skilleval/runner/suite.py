"""`run_suite`: run the checks, triggers and cases of suites on models. docs/architecture.md follows one trial."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Coroutine, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, ParamSpec

from attrs import evolve

from skilleval.core.errors import Cancelled
from skilleval.core.results import Results
from skilleval.core.skill import Install
from skilleval.judge.grade import JudgeLike
from skilleval.reading.skill_file import SkillsLike
from skilleval.runner.execution.scheduler import Scheduler, workers_for
from skilleval.runner.execution.workers import Stop
from skilleval.runner.options import (
    TIERS,
    TRIGGER_RUNS,
    TRIGGER_TURNS,
    HarnessesLike,
    Only,
    RunOptions,
    StoreLike,
    SuitesLike,
    Tier,
    require_event,
)
from skilleval.runner.plan import Plan, make_plan
from skilleval.runner.preflight import Requirements
from skilleval.runner.progress import Progress, progress_bar
from skilleval.runner.task import Event
from skilleval.workspace.workspace import Paths

if TYPE_CHECKING:
    from skilleval.runner.saver import ResultSaver

_Arguments = ParamSpec("_Arguments")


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
    install: Install | None = None,
    judge: JudgeLike = "auto",
    store: StoreLike = None,
    only: Only | Iterable[Only] | None = None,
    reuse_baseline: bool = True,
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

    `plan_suite` takes the same arguments, and shows beforehand what would run.

    Args:
        suite: A `Suite`, a path (an eval file, a skill or a repository), or several of these.
        harness: A `Harness`, a `"provider/model-id"` string, several of these, or a mapping to those from the `agent`
            that a suite names. The checks alone need none.
        tiers: Which of `"checks"`, `"triggers"` and `"evals"` to run.
        trials: How often each case runs in each arm. By default the case's or the suite's own number, or else 1.
        trigger_runs: The most runs of each query.
        trigger_turns: The most turns that the agent gets in a query's run.
        decide_early: Whether to leave out runs that can't change a query's verdict.
        baseline: `True` to run each case without the skill too, `False` not to, or an older version of the skill
            to compare with.
        preload: Whether to load the skill for the agent in each trial, as when a user names it. The lift is then that
            of its instructions alone, and the results go under the model's name with `+preload`. Triggers are
            measured as always.
        install: What the cases get: `"skill"` for it alone, `"neighbours"` for the repository's other skills too, in
            both arms, or `"plugin"` for its whole plugin, of which the baseline gets nothing. The default is `"skill"`,
            but plugin evals get their plugin on Claude Code.
        judge: Who grades the criteria, as for `grade`. With `"auto"`, the suite's own judge model comes first.
        store: A `ResultStore` or its folder, which gets each result as it finishes. Stored baselines and the results
            of an unfinished sweep are reused while they are fresh. Trials whose grading alone changed are regraded.
        only: With a store, run only what is `"new"` (missing, stale or in error), `"modified"` or `"failed"`.
            What failed with nothing changed since is only retried: the failure stays in every rate and in the lift.
        reuse_baseline: `False` to run the baseline again although the store has a fresh one.
        concurrency: The most agent runs at one time.
        executor: A `concurrent.futures.Executor` to use instead of our own threads. It is left running.
        sandbox: `True`, `False` for none, or the name of a back end.
        keep_workspaces: Whether to leave each trial's folder in place, as `trial.workspace`.
        hide: Further paths that agents can't read.
        allow: Paths outside the workspace that agents can read and write.
        max_cost: The US dollars that agents and judge may spend. Runs that have not started by then end in error.
        cancel: An event that stops the sweep once it is set. What has not finished by then ends in error.
        progress: Whether to show a progress bar. `"auto"` shows one in a terminal or a notebook.
        on_event: A function that gets an `Event` at each start and finish, in the caller's thread.

    Returns:
        The results. A failure in one run is that run's `error`, and raises nothing.

    Raises:
        SkillEvalError: Before anything runs, for what would be wrong for every run: a bad argument, a suite or store
            that can't be read, or a missing program, key or sandbox.
        KeyboardInterrupt: On Ctrl-C, after the clean-up. It carries what was finished as `.results`.
    """
    options = RunOptions(
        tiers=tiers,
        trials=trials,
        trigger_runs=trigger_runs,
        trigger_turns=trigger_turns,
        decide_early=decide_early,
        baseline=baseline,
        preload=preload,
        install=install,
        judge=judge,
        store=store,
        only=only,
        reuse_baseline=reuse_baseline,
        concurrency=concurrency,
        executor=executor,
        sandbox=sandbox,
        keep_workspaces=keep_workspaces,
        hide=hide,
        allow=allow,
        max_cost=max_cost,
        cancel=cancel,
        progress=progress,
        on_event=on_event,
    )
    return run_with_options(suite, harness, options)


def run_with_options(suite: SuitesLike, harness: HarnessesLike | None, options: RunOptions) -> Results:
    """Do the work of `run_suite`: plan, reuse what is stored, check what is needed, run the rest, and save."""
    workers = workers_for(options.executor)
    plan = make_plan(suite, harness, options, workers)
    with _open_saver(plan, options) as saver:
        jobs = [job for job in plan.jobs if job.sample()]
        if jobs:
            with contextlib.suppress(Cancelled):
                requirements = Requirements.of(filter(None, (job.sample() for job in jobs)))
                workers.call(requirements.check, Stop(options.cancel))
        scheduler = Scheduler(jobs, options, workers)
        with scheduler.deferring_ctrl_c(), progress_bar(jobs, options.progress) as advance_bar:
            ending = scheduler.run(saver.save if saver else None, advance_bar)
            results = saver.finish(ending) if saver else plan.results()
            results = evolve(results, findings=(*results.findings, *scheduler.findings(ending)))
    if scheduler.interruption:
        scheduler.interruption.results = results  # type: ignore[attr-defined]
        raise scheduler.interruption
    return results


def _open_saver(plan: Plan, options: RunOptions) -> "contextlib.AbstractContextManager[ResultSaver | None]":
    if options.store is None:
        return contextlib.nullcontext()
    from skilleval.runner.saver import ResultSaver  # A run without a store never loads the store's modules.

    return ResultSaver(plan, options.store, options)


def _as_async(run: Callable[_Arguments, Results]) -> Callable[_Arguments, Coroutine[Any, Any, Results]]:
    """Make `run_suite_async` with the signature of `run_suite`, for type checkers and for `help()`."""

    @functools.wraps(run, assigned=("__annotations__",))
    async def run_suite_async(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> Results:
        """`run_suite` for a caller with an event loop. It runs in a thread of its own, which also calls `on_event`.

        Args:
            suite, harness, tiers, trials, trigger_runs, trigger_turns, decide_early, baseline, preload, install,
            judge, store, only, reuse_baseline, concurrency, executor, sandbox, keep_workspaces, hide, allow,
            max_cost, cancel, progress, on_event:
                As for `run_suite`.

        Returns:
            The results.

        Raises:
            SkillEvalError: As for `run_suite`.
            asyncio.CancelledError: If the task is cancelled, which works like setting `cancel`. It comes after the
                clean-up, and carries what was finished as `.results`.
        """
        import asyncio  # It is slow to import, and the caller has done so.

        cancel: Any = kwargs.get("cancel")
        require_event(cancel)
        kwargs["cancel"] = stop = Stop(cancel)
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
            stop.set()  # Also if the loop is closed while this waits.
        if cancelled is None:
            return sweep.result()
        if failure := sweep.exception():
            raise cancelled from failure
        cancelled.results = sweep.result()  # type: ignore[attr-defined]
        raise cancelled

    run_suite_async.__qualname__ = run_suite_async.__name__
    return run_suite_async


run_suite_async = _as_async(run_suite)
