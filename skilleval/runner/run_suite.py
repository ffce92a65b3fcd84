"""Suites on models: their checks, their triggers, and their cases in both arms."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor

from skilleval.core.errors import ArgumentError
from skilleval.core.fields import require_count
from skilleval.core.results import Results
from skilleval.judge.grading import JudgeLike
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.arguments import TIERS, HarnessesLike, SuitesLike, Tier, as_suites, as_tiers, harnesses_by_suite
from skilleval.runner.conditions import Conditions
from skilleval.runner.events import Event
from skilleval.runner.plan import Design, Plan
from skilleval.runner.progress import Progress
from skilleval.runner.query_job import RUNS, TURNS, Sampling
from skilleval.runner.sweep import Sweep
from skilleval.workspace.workspace import Paths


def run_suite(
    suite: SuitesLike,
    harness: HarnessesLike | None = None,
    *,
    tiers: Tier | Iterable[Tier] = TIERS,
    trials: int | None = None,
    trigger_runs: int = RUNS,
    trigger_turns: int = TURNS,
    decide_early: bool = True,
    baseline: bool | SkillsLike = True,
    judge: JudgeLike = "auto",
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
    for name, count in (("trigger_runs", trigger_runs), ("trigger_turns", trigger_turns)):
        require_count(name, count)
    if trials is not None:
        require_count("trials", trials)
    design = Design(
        tiers=as_tiers(tiers),
        trials=trials,
        baseline=None if not baseline else () if baseline is True else as_skills(baseline),
        judge=judge,
        sampling=Sampling(runs=trigger_runs, turns=trigger_turns, decide_early=decide_early),
        conditions=Conditions(sandbox=sandbox, keep=keep_workspaces, hide=hide, allow=allow),
    )
    suites = as_suites(suite)
    if design.baseline and len(suites) > 1:
        raise ArgumentError("A skill as the baseline belongs to one suite. Run the suites one by one.")
    harnesses = {} if set(design.tiers) == {"checks"} else harnesses_by_suite(harness, suites, sweep.harness)
    plan = Plan(suites, harnesses, design)
    return sweep.run(plan.jobs, lambda _ending: plan.results())
