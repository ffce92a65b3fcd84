"""One query, until it is decided."""

import threading

from attrs import evolve

from skilleval.core.errors import ArgumentError
from skilleval.core.suite import Suite, Trigger
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.validators import require_count
from skilleval.harnesses.choice import as_harness
from skilleval.harnesses.protocol import Harness
from skilleval.reading.skill_file import SkillsLike, as_skills
from skilleval.runner.answers import eval_files_around
from skilleval.runner.conditions import Conditions
from skilleval.runner.plan_triggers import NoSkill, TriggerPlan, on_offer, skill_of
from skilleval.runner.preflight import require_ready
from skilleval.runner.query_job import RUNS, TURNS, Sampling
from skilleval.runner.schedule import Schedule
from skilleval.workspace.workspace import Paths


def run_trigger(
    trigger: Trigger,
    harness: Harness | str,
    *,
    skills: SkillsLike,
    neighbours: SkillsLike = (),
    runs: int = RUNS,
    max_turns: int = TURNS,
    decide_early: bool = True,
    concurrency: int = 4,
    sandbox: bool | str = True,
    hide: Paths = (),
    allow: Paths = (),
    cancel: threading.Event | None = None,
) -> TriggerResult:
    """Offer the agent `skills` and `neighbours`, put the query to it up to `runs` times, and see which it opens.

    The trigger is about the skill that it names, or else the only one of `skills`. A run ends at the activation, or as
    a miss after `max_turns`. With `decide_early`, runs that could not change the verdict are not started. What would
    be wrong for any run (no binary, key or sandbox) raises before the agent starts; any other failure is a run's error.
    """
    if not isinstance(trigger, Trigger):
        raise ArgumentError(f"run_trigger takes one Trigger(query, should_trigger), not {type(trigger).__name__}.")
    for name, count in (("runs", runs), ("max_turns", max_turns), ("concurrency", concurrency)):
        require_count(name, count)
    suite = Suite("trigger", triggers=[trigger], skills=as_skills(skills), neighbours=as_skills(neighbours))
    offered = on_offer(suite)
    if trigger.skill is None:
        try:
            skill_of(trigger, suite, offered)
        except NoSkill as error:
            raise ArgumentError(str(error)) from None
    conditions = Conditions(sandbox=sandbox, hide=hide, allow=allow).hiding(eval_files_around(offered))
    plan = TriggerPlan(Sampling(runs=runs, turns=max_turns, decide_early=decide_early), conditions)
    plan.add(suite, [as_harness(harness)])
    require_ready(job.task for job in plan.jobs)
    Schedule(plan.jobs, concurrency=concurrency, cancel=cancel).run()
    [result] = plan.results(suite.name)
    return evolve(result, suite=result.skill)
