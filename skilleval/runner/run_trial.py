"""One case, once."""

import threading

from skilleval.core.case import Case
from skilleval.core.errors import ArgumentError
from skilleval.core.trial import Arm, Trial, require_arm
from skilleval.core.validators import require_flag
from skilleval.fingerprints.parts import harness_digest, with_agent
from skilleval.harnesses.choice import as_harness
from skilleval.harnesses.protocol import Harness
from skilleval.judge.grading import JudgeLike, as_judge
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.conditions import Conditions
from skilleval.runner.preflight import require_ready
from skilleval.runner.trial_task import TrialTask
from skilleval.workspace.workspace import Paths


def run_trial(
    case: Case,
    harness: Harness | str,
    *,
    skills: SkillsLike = (),
    arm: Arm = "skill",
    preload: bool = False,
    judge: JudgeLike = "auto",
    sandbox: bool | str = True,
    keep_workspace: bool = False,
    hide: Paths = (),
    allow: Paths = (),
    cancel: threading.Event | None = None,
) -> Trial:
    """Run a case's turns in a fresh workspace with `skills` installed, and grade them.

    `arm` only labels the trial, so leave `skills` out for a baseline. What would be wrong for any trial (no binary,
    key or sandbox) raises before the agent starts; any other failure is the trial's `error`. With `preload`, the skills
    are loaded for the agent, and the trial's `model` ends in `+preload`.
    """
    if not isinstance(case, Case):
        raise ArgumentError(f"run_trial takes one Case, not {type(case).__name__}. For a suite, use run_suite.")
    require_arm(arm)
    require_flag("preload", preload)
    installed = as_skills(skills)
    if preload and arm == "skill" and not installed:
        raise ArgumentError('There is no skill to preload. Pass skills=, or arm="baseline".')
    conditions = Conditions(sandbox=sandbox, keep=keep_workspace, hide=hide, allow=allow)
    task = TrialTask("", case, as_harness(harness), installed, arm, as_judge(judge), conditions, preload)
    if trial := task.foregone():
        return trial
    require_ready([task])
    return with_agent(task.run(cancel), harness_digest(task.harness))
