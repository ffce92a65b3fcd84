"""What a sweep would do, before anything is spent."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor
from statistics import harmonic_mean

from skilleval.core.statistics import out_of_reach, require_min_lift
from skilleval.judge.grading import JudgeLike
from skilleval.reading.skill_file import SkillsLike
from skilleval.runner.arguments import (
    TIERS,
    HarnessesLike,
    Only,
    SuitesLike,
    Tier,
    as_only,
)
from skilleval.runner.conditions import Conditions
from skilleval.runner.events import Event
from skilleval.runner.plan import Plan
from skilleval.runner.preparing import StoreLike, as_store, design_of, prepare
from skilleval.runner.progress import Progress
from skilleval.runner.query_job import RUNS, TURNS, Sampling
from skilleval.runner.reuse import Reuse
from skilleval.runner.sweep import Sweep
from skilleval.runner.sweep_plan import SweepPlan
from skilleval.workspace.workspace import Paths


def plan_suite(
    suite: SuitesLike,
    harness: HarnessesLike | None = None,
    *,
    tiers: Tier | Iterable[Tier] = TIERS,
    trials: int | None = None,
    trigger_runs: int = RUNS,
    trigger_turns: int = TURNS,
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
    conditions = Conditions(sandbox=sandbox, keep=keep_workspaces, hide=hide, allow=allow)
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
