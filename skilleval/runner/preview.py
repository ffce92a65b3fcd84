"""`plan_suite`: show what a sweep would do, before anything is spent."""

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from statistics import harmonic_mean

from attrs import evolve, frozen

from skilleval.core.skill import Install
from skilleval.core.statistics import out_of_reach, require_min_lift
from skilleval.core.text import counted, listing
from skilleval.judge.grade import JudgeLike
from skilleval.reading.skill_file import SkillsLike
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table, render_notebook, render_terminal
from skilleval.reports.wording import dollars
from skilleval.runner.budget import total_cost
from skilleval.runner.early_warnings import warnings_for
from skilleval.runner.execution.scheduler import workers_for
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
)
from skilleval.runner.plan import Plan, make_plan
from skilleval.runner.progress import Progress
from skilleval.runner.reuse.steps import Action, PlanStep
from skilleval.runner.reuse.sweep import Reuse
from skilleval.runner.task import Event
from skilleval.workspace.workspace import Paths

_ACTIONS: tuple[Action, ...] = ("run", "regrade", "reuse", "leave")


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
    min_lift: float | None = None,
) -> "SweepPlan":
    """Show what `run_suite` would run, reuse and regrade with these arguments, why, and at what likely cost.

    It runs nothing, writes nothing and needs no key.

    Args:
        suite, harness, tiers, trials, trigger_runs, trigger_turns, decide_early, baseline, preload, install,
        judge, store, only, reuse_baseline, concurrency, executor, sandbox, keep_workspaces, hide, allow,
        max_cost, cancel, progress, on_event:
            As for `run_suite`.
        min_lift: A lift that you hope to show. The plan warns if the cases and trials are too few for even a perfect
            skill to show it.

    Returns:
        The plan, which prints as a table.

    Raises:
        SkillEvalError: For a bad argument, or a suite or store that can't be read.
    """
    if min_lift is not None:
        require_min_lift(min_lift)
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
    plan = make_plan(suite, harness, options, workers_for(executor), preview=True)
    warnings = [
        *_cannot_start(plan),
        *warnings_for(plan, options),
        *(() if min_lift is None else _too_few_trials(plan, min_lift)),
    ]
    reuse = Reuse(plan, options)
    warnings += (finding.message for finding in reuse.warnings)
    preview = SweepPlan(steps=tuple(reuse.steps))
    if max_cost is not None and preview.cost is not None and preview.cost > max_cost:
        warnings.append(f"The likely cost is above max_cost={max_cost:g}, so the sweep may be left unfinished.")
    return evolve(preview, warnings=tuple(dict.fromkeys(warnings)))


def _cannot_start(plan: Plan) -> Iterator[str]:
    for suite, jobs in plan.cases.items():
        for trial in (trial for job in jobs if job.is_precomputed for trial in job.trials() if trial.error):
            yield f'Suite "{suite}": the case "{trial.case_id}" can\'t start: {trial.error}'


def _too_few_trials(plan: Plan, min_lift: float) -> Iterator[str]:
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


@frozen(kw_only=True, repr=False)
class SweepPlan:
    """What `plan_suite` returns. It prints as a table.

    Attributes:
        steps: What the sweep would do with each case and query, and why.
        warnings: What to know before paying for it.
    """

    steps: tuple[PlanStep, ...]
    warnings: tuple[str, ...] = ()

    @property
    def runs(self) -> int:
        """The agent runs, with the fewest that can decide each query."""
        return _count(self.steps, "run")

    @property
    def regraded(self) -> int:
        """The stored trials that would be graded again."""
        return _count(self.steps, "regrade")

    @property
    def reused(self) -> int:
        """The stored trials and runs of queries that would be taken as they are."""
        return _count(self.steps, "reuse")

    @property
    def cost(self) -> float | None:
        """What agents and judge are likely to spend, in US dollars, or `None` if any part is unknown."""
        return total_cost(step.cost for step in self.steps)

    def __repr__(self) -> str:
        return f"<SweepPlan: {self._totals()}; cost {_format_cost(self.cost)}>"

    def __str__(self) -> str:
        return render_terminal(self._blocks())

    def _repr_html_(self) -> str:
        return render_notebook(self._blocks())

    def _totals(self) -> str:
        further = sum(step.further for step in self.steps)
        more = f" (up to {self.runs + further:,} where a query's runs disagree)" if further else ""
        return f"{counted(self.runs, 'agent run')}{more}, {self.regraded:,} graded again, {self.reused:,} reused"

    def _blocks(self) -> list[Block]:
        groups: dict[tuple[str, str], list[PlanStep]] = {}
        for step in self.steps:
            groups.setdefault((step.suite, step.model), []).append(step)
        blocks: list[Block] = []
        for (suite, model), steps in groups.items():
            blocks += [Heading(f"{suite} on {model}"), _table(steps), Section("Why", _reasons(steps))]
        basis = "by the stored usage" if self.cost is not None else "as the store has no cost for some of these runs"
        return [
            *blocks,
            Section("Warnings", tuple(map(Item, self.warnings))),
            Statement("In all", self._totals()),
            Statement("Cost", f"{_format_cost(self.cost)}, {basis}" if self.runs or self.regraded else "nothing"),
        ]


def _count(steps: Sequence[PlanStep], action: Action) -> int:
    return sum(step.count for step in steps if step.action == action)


def _kind(step: PlanStep) -> str:
    return {"skill": "trials", "baseline": "baseline", None: "triggers"}[step.arm]


def _table(steps: Sequence[PlanStep]) -> Table:
    actions = [action for action in _ACTIONS if action != "leave" or _count(steps, action)]
    rows = []
    for kind in dict.fromkeys(map(_kind, steps)):
        own = [step for step in steps if _kind(step) == kind]
        rows.append(
            (kind, *(f"{_count(own, a):,}" for a in actions), _format_cost(total_cost(step.cost for step in own)))
        )
    return Table(("", *actions, "cost"), tuple(rows), numeric=tuple(range(1, len(actions) + 2)))


def _reasons(steps: Sequence[PlanStep]) -> tuple[Item, ...]:
    groups: dict[tuple[str, str, str], list[PlanStep]] = {}
    for step in sorted(steps, key=lambda step: _ACTIONS.index(step.action)):
        groups.setdefault((step.action, _kind(step), step.reason), []).append(step)
    return tuple(Item(f"{action} {_subject(own)}: {reason}") for (action, _, reason), own in groups.items())


def _subject(steps: Sequence[PlanStep]) -> str:
    if steps[0].arm is None:
        return "1 query" if len(steps) == 1 else f"{len(steps):,} queries"
    return ("the baseline of " if steps[0].arm == "baseline" else "") + listing(step.case or "" for step in steps)


def _format_cost(cost: float | None) -> str:
    return "unknown" if cost is None else f"about {dollars(cost)}" if cost else dollars(0)
