"""Suites on models, in both arms."""

import threading
from collections import defaultdict
from collections.abc import Iterable, Sequence

from attrs import evolve

from skilleval.core.errors import ArgumentError
from skilleval.core.fields import require_count
from skilleval.core.finding import Finding
from skilleval.core.results import Results, combine
from skilleval.core.suite import Suite
from skilleval.core.text import listing
from skilleval.core.trial import Trial
from skilleval.harnesses.protocol import Harness
from skilleval.judge.grading import JudgeLike, as_judge
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.arguments import TIERS, HarnessesLike, SuitesLike, Tier, as_harnesses, as_suites, as_tiers
from skilleval.runner.conditions import Conditions
from skilleval.runner.plan import Design, Slot, plan_trials
from skilleval.runner.preflight import require_ready
from skilleval.runner.progress import Progress, is_shown, progress_bar
from skilleval.runner.schedule import Schedule
from skilleval.workspace.workspace import Paths


def run_suite(
    suite: SuitesLike,
    harness: HarnessesLike,
    *,
    tiers: Tier | Iterable[Tier] = TIERS,
    trials: int | None = None,
    baseline: bool | SkillsLike = True,
    judge: JudgeLike = "auto",
    concurrency: int = 4,
    sandbox: bool | str = True,
    keep_workspaces: bool = False,
    hide: Paths = (),
    allow: Paths = (),
    cancel: threading.Event | None = None,
    progress: Progress = "auto",
) -> Results:
    """Run each case `trials` times on each harness, with the skill and without, and grade it.

    `suite` is a `Suite`, a path (file, skill or repository) or several. `harness` is a `Harness`, a
    `"provider/model-id"` string or several. `baseline` may be a skill, to compare with an older version. What would be
    wrong for every trial raises before anything runs; any other failure is that trial's error. After `cancel` the
    unrun trials are in error. On Ctrl-C the `KeyboardInterrupt` carries what was finished as `.results`.
    """
    require_count("concurrency", concurrency)
    if trials is not None:
        require_count("trials", trials)
    chosen, shown = as_tiers(tiers), is_shown(progress)
    suites, harnesses = as_suites(suite), as_harnesses(harness)
    design = Design(
        trials=trials,
        baseline=None if not baseline else () if baseline is True else as_skills(baseline),
        judge=as_judge(judge),
        conditions=Conditions(sandbox=sandbox, keep=keep_workspaces, hide=hide, allow=allow),
    )
    if design.baseline and len(suites) > 1:
        raise ArgumentError("A skill as the baseline belongs to one suite. Run the suites one by one.")
    suites = [_noting_exclusions(suite, harnesses) for suite in suites]
    slots = list(plan_trials(suites, harnesses, design)) if "evals" in chosen else []
    tasks = [(number, task) for number, (task, known) in enumerate(slots) if known is None]
    require_ready(task for _, task in tasks)

    with progress_bar(len(tasks), shown) as advance:

        def finished(number: int, trial: Trial) -> None:
            slots[number] = slots[number][0], trial
            advance(trial.status)

        try:
            Schedule(tasks, finished, concurrency=concurrency, cancel=cancel).run()
        except KeyboardInterrupt as interrupt:
            interrupt.results = _results(suites, slots)  # type: ignore[attr-defined]
            raise
    return _results(suites, slots)


def _noting_exclusions(suite: Suite, harnesses: Sequence[Harness]) -> Suite:
    excluded = [harness.model for harness in harnesses if not suite.allows(harness.model)]
    if not excluded:
        return suite
    message = f'Suite "{suite.name}" was not run on {listing(excluded)}: its "models" are {listing(suite.models)}.'
    finding = Finding(next(iter(suite.sources), None), None, "model-excluded", "warning", message)
    return evolve(suite, findings=(*suite.findings, finding))


def _results(suites: Sequence[Suite], slots: Iterable[Slot]) -> Results:
    by_suite = defaultdict(list)
    for task, trial in slots:
        by_suite[task.suite].append(trial or task.unrun("cancelled: the run was interrupted"))
    return combine(Results.from_trials(suite, by_suite[suite.name]) for suite in suites)
