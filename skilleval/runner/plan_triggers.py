"""Which queries a run consists of, and which suites share them."""

from collections.abc import Iterable, Sequence

from skilleval.core.errors import LoadError, describe
from skilleval.core.skill import Skill
from skilleval.core.suite import Suite, Trigger
from skilleval.core.text import listing, suggestion
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.fingerprints.parts import offer_digest
from skilleval.harnesses.protocol import Harness
from skilleval.reading.skill_file import load_skill
from skilleval.runner.agents import Agents
from skilleval.runner.conditions import Conditions
from skilleval.runner.query_job import Lessons, QueryJob, Sampling
from skilleval.runner.trigger_task import TriggerTask


class NoSkill(LookupError):
    """A trigger is about no skill that the agent can be offered."""


class TriggerPlan:
    """Suites that put one query to one harness, with the same skills on offer, share a job."""

    def __init__(self, sampling: Sampling, conditions: Conditions, agents: Agents | None = None) -> None:
        self._sampling, self._conditions, self._agents = sampling, conditions, agents or Agents()
        self._offers: dict[tuple[Skill, ...], tuple[Skill, ...]] = {}
        self._jobs: dict[tuple[int, int, str, str], QueryJob] = {}
        self._unlisted: dict[tuple[int, int], dict[str, str]] = {}
        self._reported: dict[int, set[bool]] = {}
        self._asked: dict[str, list[tuple[QueryJob, Trigger, Skill] | TriggerResult]] = {}

    @property
    def jobs(self) -> list[QueryJob]:
        return list(self._jobs.values())

    def __bool__(self) -> bool:
        return any(self._asked.values())

    def add(self, suite: Suite, harnesses: Iterable[Harness]) -> None:
        if not suite.triggers:
            return
        offered = on_offer(suite)
        offered = self._offers.setdefault(offered, offered)
        offer = offer_digest((*suite.skills, *suite.neighbours))
        unreadable = {skill: error for skill in suite.skills if (error := _load_error(skill))}
        asked = self._asked.setdefault(suite.name, [])
        for harness in harnesses:
            for trigger in suite.triggers:
                try:
                    skill = skill_of(trigger, suite, offered)
                except NoSkill as error:
                    asked.append(_unrun(suite, trigger, trigger.skill or "", harness, f"skill_not_found: {error}"))
                    continue
                if skill in unreadable:
                    asked.append(_unrun(suite, trigger, skill.name, harness, unreadable[skill]))
                else:
                    asked.append((job := self._job(harness, offered, offer, trigger.query), trigger, skill))
                    job.watch(suite.name, trigger, skill)

    def results(self, suite: str) -> list[TriggerResult]:
        asked = self._asked.get(suite, ())
        return [each if isinstance(each, TriggerResult) else each[0].result(suite, *each[1:]) for each in asked]

    def _job(self, harness: Harness, offered: tuple[Skill, ...], offer: str, query: str) -> QueryJob:
        setting = id(harness), id(offered)
        if (key := (*setting, offer, query)) not in self._jobs:
            task = TriggerTask(query, harness, offered, (), self._sampling.turns, self._conditions)
            lessons = Lessons(self._unlisted.setdefault(setting, {}), self._reported.setdefault(id(harness), set()))
            self._jobs[key] = QueryJob(task, self._sampling, lessons, offer, self._agents.of(harness))
        return self._jobs[key]


def on_offer(suite: Suite) -> tuple[Skill, ...]:
    """Its skills and their neighbours, in the same order whichever suite asks. Of namesakes, the suite's own."""
    offered, taken = [], set[str]()
    for skill in (*suite.skills, *suite.neighbours):
        if taken.isdisjoint(names := (skill.name, skill.folder_name)):
            taken.update(names)
            offered.append(skill)
    return tuple(sorted(offered, key=lambda skill: skill.name))


def skill_of(trigger: Trigger, suite: Suite, offered: Sequence[Skill]) -> Skill:
    """The skill that a trigger is about. Raises `NoSkill`, with the cure, if there is not exactly one."""
    if not offered:
        raise NoSkill("There is no skill to offer. Keep the triggers in a skill's evals folder, or pass skills=.")
    if trigger.skill is None:
        if len(suite.skills) == 1:
            return suite.skills[0]
        names = listing(skill.name for skill in suite.skills or offered)
        raise NoSkill(f"The trigger doesn't say which skill it is about. Give it one of these as its skill: {names}.")
    named = [skill for skill in offered if trigger.skill == skill.name]
    if named := named or [skill for skill in offered if trigger.skill == skill.path.name]:
        return named[0]
    raise NoSkill(f'There is no skill "{trigger.skill}". {suggestion(trigger.skill, (s.name for s in offered))}')


def _load_error(skill: Skill) -> str | None:
    try:
        load_skill(skill.path)
    except LoadError as error:
        return describe(error, "load_error")
    return None


def _unrun(suite: Suite, trigger: Trigger, skill: str, harness: Harness, error: str) -> TriggerResult:
    return TriggerResult(
        suite=suite.name,
        query=trigger.query,
        should_trigger=trigger.should_trigger,
        skill=skill,
        model=harness.model,
        attempts=[TriggerRun(error=error)],
    )
