"""One query, until it is decided."""

import functools
import logging
import threading
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from attrs import evolve, frozen

from skilleval.core.activation import activates, activations, refusals
from skilleval.core.conversation import Reply, Request, ToolCall, redact_reply
from skilleval.core.errors import ArgumentError, ErrorKind, LoadError, describe
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.suite import NoSkill, Suite, Trigger, offered_skills, skill_of
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, runs_to_decide
from skilleval.core.usage import Usage, total
from skilleval.core.validators import require_count
from skilleval.fingerprints.parts import offer_digest, query_digest
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.harnesses.retries import with_retries
from skilleval.reading.skill_file import SkillsLike, as_skills, load_skill
from skilleval.runner.agents import Agents
from skilleval.runner.copies import Copies, lent
from skilleval.runner.execution.scheduler import Scheduler
from skilleval.runner.options import eval_files_around
from skilleval.runner.preflight import require_ready
from skilleval.runner.task import Event, EventKind, Result, WorkspaceOptions, ask, log_of, starts_programs
from skilleval.workspace.workspace import Paths, Workspace

# MERGED FROM runner.trigger_task: One run of one query, up to the moment at which the agent has chosen.


log = logging.getLogger("skilleval")


@frozen(eq=False)
class TriggerTask:
    """The agent is offered all `skills`, and is stopped once it has opened each that is `watched`."""

    query: str
    harness: Harness
    skills: tuple[Skill, ...]
    watched: tuple[Skill, ...]
    max_turns: int
    conditions: WorkspaceOptions

    @property
    def model(self) -> str:
        return self.harness.model

    @property
    def needed_judge(self) -> None:
        return None

    @property
    def needs_sandbox(self) -> bool:
        return starts_programs(self.harness)

    def run(self, cancel: threading.Event | None = None, copies: Copies | None = None) -> TriggerRun:
        spent: list[Usage] = []
        secrets: set[str] = set()

        def attempt() -> Reply:
            given = self.conditions
            workspace = Workspace(self.skills, sandbox=given.sandbox, hide=given.hide, allow=given.allow, cancel=cancel)
            with lent(workspace, copies):
                try:
                    return self._ask(workspace, spent)
                finally:
                    secrets.update(workspace.secrets)

        try:
            run = self._read(redact_reply(with_retries(attempt, self.harness, cancel), secrets))
        except (Exception, SystemExit) as error:
            run = TriggerRun(
                error=redact(describe(error, ErrorKind.HARNESS), secrets), log=redact(log_of(error), secrets)
            )
            log.info("Query %r on %s: %s", self.query, self.model, run.error)
        # A try that reports nothing was refused at the door, and must not make known figures look partial.
        counted = [usage for usage in spent[:-1] if usage != Usage()] + spent[-1:]
        return evolve(run, usage=total(counted) if counted else None)

    def unrun(self, error: str) -> TriggerRun:
        return TriggerRun(error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        return Event(kind=kind, model=self.model, query=self.query, result=result)

    def _ask(self, workspace: Workspace, spent: list[Usage]) -> Reply:
        def decided(calls: Sequence[ToolCall]) -> bool:
            return workspace.cancelled or all(any(activates(call, skill) for call in calls) for skill in self.watched)

        workspace.raise_if_cancelled()
        reply = ask(self.harness, Request(self.query, max_turns=self.max_turns, stop_when=decided), workspace, spent)
        workspace.raise_if_cancelled()
        return reply

    def _read(self, reply: Reply) -> TriggerRun:
        opened = activations(reply, self.skills)
        denied, unknown = refusals(reply, self.skills)
        stopped_for = [skill.name for skill in self.watched if reply.stop_reason == "stopped" and skill.name in opened]
        error = None
        if reply.stop_reason == "timeout":
            error = ErrorKind.TIMEOUT.with_message(
                "the agent ran out of time before it had chosen. Raise the harness's timeout."
            )
        elif reply.stop_reason == "stopped" and not stopped_for:
            error = ErrorKind.HARNESS.with_message("the harness stopped the agent before it had chosen")
        return TriggerRun(
            activated=opened,
            explicit=[name for name in opened if name in reply.preloaded],
            denied=denied,
            unknown=unknown,
            reported=reply.tool_calls is not None,
            stopped_for=stopped_for,
            error=error,
            seconds=reply.seconds,
            reply=reply,
        )


# MERGED FROM runner.query_job: The runs of one query on one harness: as few as decide it for every suite that asks.


TRIGGER_RUNS, TRIGGER_TURNS = 3, 5

_UNREPORTED = "this agent can't report its tool calls"


@frozen(kw_only=True)
class Sampling:
    """How often a query may run, for how many turns, and whether to leave out runs that can't change its verdict."""

    runs: int
    turns: int
    decide_early: bool


@frozen
class Lessons:
    """What the runs so far have shown of a harness, which all of its queries share.

    `unlisted` gathers the skills whose descriptions it does not show, and `reported` whether runs had tool calls.
    """

    unlisted: dict[str, str]
    reported: set[bool]

    def learn(self, run: TriggerRun) -> None:
        if run.reply:
            self.unlisted.update(run.reply.unlisted)
        if not run.error:
            self.reported.add(run.reported)

    def futile(self, skill: str) -> str | None:
        """Why no run could show whether the agent chooses this skill."""
        return self.unlisted.get(skill) or (_UNREPORTED if self.reported == {False} else None)


class QueryJob:
    """`offer` is the digest of the skills' descriptions, and `agent` gives the harness's. `askers` share the runs."""

    def __init__(
        self, task: TriggerTask, sampling: Sampling, lessons: Lessons, offer: str, agent: Callable[[], str]
    ) -> None:
        self.task, self.sampling, self._lessons = task, sampling, lessons
        self._offer, self._agent = offer, agent
        self.askers: list[tuple[str, Trigger, Skill]] = []
        self.called_off = False
        self._recalled: Mapping[str, str] = {}
        self.runs: list[TriggerRun] = []
        self._pending = self._reused = 0
        self._foreseen: dict[str, str] = {}

    @functools.cached_property
    def fingerprint(self) -> str:
        # A miss after two turns is not a miss after five.
        turns = "" if self.sampling.turns == TRIGGER_TURNS else f"t{self.sampling.turns}"
        return query_digest(self.task.query, self._offer, self._agent() + turns)

    def reuse(self, runs: Sequence[TriggerRun], void: Mapping[str, str]) -> None:
        """Begin with kept runs. `void` stands in for their replies, which a committed file lacks."""
        self.runs, self._recalled = list(runs), void
        self._reused = len(runs)
        self._lessons.unlisted.update(void)
        self._lessons.reported.update(run.reported for run in runs if not run.error)

    def watch(self, suite: str, trigger: Trigger, skill: Skill) -> None:
        self.askers.append((suite, trigger, skill))
        if skill not in self.task.watched:
            self.task = evolve(self.task, watched=(*self.task.watched, skill))

    @property
    def expected(self) -> int:
        return len(self.runs) - self._reused + (self._pending or self._needed())

    def sample(self) -> TriggerTask | None:
        return self.task if self._needed() else None

    def start(self) -> Sequence[TriggerTask]:
        if self.sampling.decide_early:
            # A query that names the skill may load it without the listing, and only a run can tell.
            implicit = (skill.name for skill in self.task.watched if not _names(self.task.query, skill))
            self._foreseen = {name: cause for name in implicit if (cause := self._lessons.futile(name))}
        return self._further()

    def finish(self, task: TriggerTask, result: TriggerRun) -> Sequence[TriggerTask]:
        self._pending -= 1
        self.runs.append(evolve(result, fingerprint=self.fingerprint))
        self._lessons.learn(result)
        return self._further()

    def result(self, suite: str, trigger: Trigger, skill: Skill) -> TriggerResult:
        return TriggerResult(
            suite=suite,
            query=trigger.query,
            should_trigger=trigger.should_trigger,
            skill=skill.name,
            model=self.task.model,
            attempts=self.runs,
            planned=self.sampling.runs,
            void=self._void(skill.name),
        )

    def _further(self) -> list[TriggerTask]:
        """The next round, once the last is complete: any of its results may make further runs pointless."""
        if self._pending:
            return []
        self._pending = self._needed()
        return [evolve(self.task) for _ in range(self._pending)]

    def _needed(self) -> int:
        """The fewest further runs that could decide the query for every skill for which it can still be decided."""
        left = 0 if self.called_off else self.sampling.runs - len(self.runs)
        if not self.sampling.decide_early:
            return max(left, 0)
        needs = (self._needed_for(skill.name) for skill in self.task.watched)
        return max((need for need in needs if need <= left), default=0)

    def _needed_for(self, skill: str) -> int:
        counts = Counter(classify_run(run, skill) for run in self.runs)
        if self._void(skill) or (counts["skip"] and not (counts["hit"] or counts["miss"])):
            return 0
        return runs_to_decide(counts["hit"], counts["miss"], self.sampling.runs)

    def _void(self, skill: str) -> str | None:
        if any(skill in run.explicit for run in self.runs):
            return None
        causes = (run.reply.unlisted.get(skill) for run in self.runs if run.reply)
        return next(filter(None, causes), self._recalled.get(skill) or self._foreseen.get(skill))


def _names(query: str, skill: Skill) -> bool:
    return any(f"{mark}{name}" in query for mark in "/$:" for name in (skill.name, skill.folder_name))


# MERGED FROM runner.plan_triggers: Which queries a run consists of, and which suites share them.


class TriggerPlan:
    """Suites that put one query to one harness, with the same skills on offer, share a job."""

    def __init__(self, sampling: Sampling, conditions: WorkspaceOptions, agents: Agents | None = None) -> None:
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
        offered = offered_skills(suite)
        offered = self._offers.setdefault(offered, offered)
        offer = offer_digest((*suite.skills, *suite.neighbours))
        unreadable = {skill: error for skill in suite.skills if (error := _load_error(skill))}
        asked = self._asked.setdefault(suite.name, [])
        for harness in harnesses:
            for trigger in suite.triggers:
                try:
                    skill = skill_of(trigger, suite, offered)
                except NoSkill as error:
                    asked.append(
                        _unrun(
                            suite,
                            trigger,
                            trigger.skill or "",
                            harness,
                            ErrorKind.SKILL_NOT_FOUND.with_message(f"{error}"),
                        )
                    )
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


def _load_error(skill: Skill) -> str | None:
    try:
        load_skill(skill.path)
    except LoadError as error:
        return describe(error, ErrorKind.LOAD)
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


def run_trigger(
    trigger: Trigger,
    harness: Harness | str,
    *,
    skills: SkillsLike,
    neighbours: SkillsLike = (),
    runs: int = TRIGGER_RUNS,
    max_turns: int = TRIGGER_TURNS,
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
    offered = offered_skills(suite)
    if trigger.skill is None:
        try:
            skill_of(trigger, suite, offered)
        except NoSkill as error:
            raise ArgumentError(str(error)) from None
    conditions = WorkspaceOptions(sandbox=sandbox, hide=hide, allow=allow).hiding(eval_files_around(offered))
    plan = TriggerPlan(Sampling(runs=runs, turns=max_turns, decide_early=decide_early), conditions)
    plan.add(suite, [as_harness(harness)])
    require_ready(job.task for job in plan.jobs)
    Scheduler(plan.jobs, concurrency=concurrency, cancel=cancel).run()
    [result] = plan.results(suite.name)
    return evolve(result, suite=result.skill)
