"""Which trials a run consists of, and in what order."""

from collections.abc import Iterator, Sequence

from attrs import evolve, frozen

from skilleval.core.protocols import Judging
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite
from skilleval.core.trial import Arm, Trial
from skilleval.harnesses.protocol import Harness
from skilleval.runner.conditions import Conditions
from skilleval.runner.trial_task import TrialTask


@frozen(kw_only=True)
class Design:
    """What the caller asked for. `baseline` holds that arm's skills, and is `None` where there is no such arm."""

    trials: int | None
    baseline: tuple[Skill, ...] | None
    judge: Judging | None
    conditions: Conditions


Slot = tuple[TrialTask, Trial | None]
"""A trial to be, with its result if that is known without running it."""


def plan_trials(suites: Sequence[Suite], harnesses: Sequence[Harness], design: Design) -> Iterator[Slot]:
    """Case by case with the arms in turn, so that whatever drifts during a run meets both alike."""
    conditions = _hiding_baseline(design)
    for suite in suites:
        arms: list[tuple[Arm, tuple[Skill, ...]]] = [("skill", suite.skills)]
        if suite.skills and design.baseline is not None:
            arms.append(("baseline", design.baseline))
        for harness in (harness for harness in harnesses if suite.allows(harness.model)):
            for case in suite.cases:
                tasks = [
                    TrialTask(suite.name, case, harness, skills, arm, design.judge, conditions) for arm, skills in arms
                ]
                if known := tasks[0].foregone():
                    yield tasks[0], known
                else:
                    yield from ((task, None) for _ in range(design.trials or suite.trials or 1) for task in tasks)


def _hiding_baseline(design: Design) -> Conditions:
    """An older version of the skill is hidden in both arms, so that they differ in nothing else."""
    older = [skill.path for skill in design.baseline or ()]
    return evolve(design.conditions, hide=(*design.conditions.hide, *older))
