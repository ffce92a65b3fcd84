"""Triggers: one run of a query (`TriggerTask`), as many as decide it (`QueryJob`), and all queries (`TriggerPlan`)."""

import functools
import logging
import threading
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from attrs import evolve, frozen

from skilleval.core.activation import activates, activations, refusals
from skilleval.core.conversation import Reply, Request, ToolCall, redact_reply
from skilleval.core.errors import ArgumentError, ErrorKind, LoadError, describe
from skilleval.core.secrets import redact
from skilleval.core.skill import Skill
from skilleval.core.suite import NoSkill, Suite, Trigger, offered_skills, skill_name_of, skill_of
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, runs_to_decide
from skilleval.core.usage import Usage, total
from skilleval.core.validators import require_count
from skilleval.fingerprints.parts import (
    HarnessDigest,
    HarnessDigests,
    offer_digest,
    query_digest,
)
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.harnesses.retries import with_retries
from skilleval.loaders.load import eval_files_around
from skilleval.reading.skill_file import SkillsLike, as_skills, front_matter, load_skill
from skilleval.runner.execution.scheduler import Scheduler
from skilleval.runner.execution.workers import OwnThreads
from skilleval.runner.options import TRIGGER_RUNS, TRIGGER_TURNS, RunOptions
from skilleval.runner.preflight import Requirements
from skilleval.runner.task import Event, EventKind, Result, WorkspaceOptions, ask, log_of, starts_programs
from skilleval.workspace.group import WorkspaceGroup
from skilleval.workspace.workspace import Paths, Workspace

log = logging.getLogger("skilleval")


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

    Args:
        trigger: The query. It is about the skill that it names, or else about the only one of `skills`.
        harness: A `Harness`, or a `"provider/model-id"` string.
        skills: The skills under test, or their folders.
        neighbours: Other skills that the agent is offered too.
        runs: The most runs.
        max_turns: The turns after which a run counts as a miss. A run ends earlier if the agent opens the skill.
        decide_early: Whether to leave out runs that can't change the verdict.
        concurrency: The most runs at one time.
        sandbox: `True`, `False` for none, or the name of a back end.
        hide: Further paths that the agent can't read.
        allow: Paths outside the workspace that the agent can read and write.
        cancel: An event that stops the runs once it is set.

    Returns:
        The runs and their verdict. A failure in one run is that run's `error`, and raises nothing.

    Raises:
        SkillEvalError: Before the agent starts, for a bad argument or a missing program, key or sandbox.
    """
    if not isinstance(trigger, Trigger):
        raise ArgumentError(f"run_trigger takes one Trigger(query, should_trigger), not {type(trigger).__name__}.")
    require_count("runs", runs)
    require_count("max_turns", max_turns)
    options = RunOptions(
        trigger_runs=runs,
        trigger_turns=max_turns,
        decide_early=decide_early,
        concurrency=concurrency,
        sandbox=sandbox,
        hide=hide,
        allow=allow,
        cancel=cancel,
    )
    suite = Suite("trigger", triggers=[trigger], skills=as_skills(skills), neighbours=as_skills(neighbours))
    offered = offered_skills(suite)
    if trigger.skill is None:
        try:
            skill_of(trigger, suite, offered)
        except NoSkill as error:
            raise ArgumentError(str(error)) from None
    plan = TriggerPlan(
        options, options.workspace_options.hiding(eval_files_around(offered)), HarnessDigests(options.allow)
    )
    plan.add(suite, [as_harness(harness)])
    Requirements.of(job.task for job in plan.jobs).check()
    scheduler = Scheduler(plan.jobs, options, OwnThreads())
    with scheduler.deferring_ctrl_c():
        scheduler.run()
    if scheduler.interruption:
        raise scheduler.interruption
    [result] = plan.results(suite.name)
    return evolve(result, suite=result.skill)


@frozen(eq=False)
class TriggerTask:
    """The `Task` that runs a query once. The agent is offered `skills`, and is stopped once it opens all `watched`."""

    query: str
    harness: Harness
    skills: tuple[Skill, ...]
    watched: tuple[Skill, ...]
    max_turns: int
    workspace_options: WorkspaceOptions

    @property
    def model(self) -> str:
        return self.harness.model

    @property
    def needed_judge(self) -> None:
        return None

    @property
    def needs_sandbox(self) -> bool:
        return starts_programs(self.harness)

    def run(self, cancel: threading.Event | None = None, group: WorkspaceGroup | None = None) -> TriggerRun:
        options = self.workspace_options
        spent: list[Usage] = []
        secrets: set[str] = set()

        def attempt() -> Reply:
            with Workspace(
                self.skills, sandbox=options.sandbox, hide=options.hide, allow=options.allow, cancel=cancel, group=group
            ) as workspace:
                try:
                    return self._ask(workspace, spent)
                finally:
                    secrets.update(workspace.secrets)

        try:
            run = self._run_of(redact_reply(with_retries(attempt, self.harness, cancel), secrets))
        except (Exception, SystemExit) as error:
            described = describe(error, ErrorKind.HARNESS)
            run = TriggerRun(error=redact(described, secrets), log=redact(log_of(error), secrets))
            log.info("Query %r on %s: %s", self.query, self.model, run.error)
        # An earlier try that reports nothing was refused at once, and must not make known figures look partial.
        usages = [usage for usage in spent[:-1] if usage != Usage()] + spent[-1:]
        return evolve(run, usage=total(usages) if usages else None)

    def error_result(self, error: str) -> TriggerRun:
        return TriggerRun(error=error)

    def event(self, kind: EventKind, result: Result | None = None) -> Event:
        return Event(kind=kind, model=self.model, query=self.query, result=result)

    def _ask(self, workspace: Workspace, spent: list[Usage]) -> Reply:
        def decided(calls: Sequence[ToolCall]) -> bool:
            is_decided = all(any(activates(call, skill) for call in calls) for skill in self.watched)
            return workspace.cancelled or is_decided or self._is_fork_at_cap(calls)

        workspace.raise_if_cancelled()
        reply = ask(self.harness, Request(self.query, max_turns=self.max_turns, stop_when=decided), workspace, spent)
        workspace.raise_if_cancelled()
        return reply

    def _is_fork_at_cap(self, calls: Sequence[ToolCall]) -> bool:
        """Whether a skill with `context: fork` has made `max_turns` calls. The agent's own limit doesn't count them."""
        for number, call in enumerate(calls[: -self.max_turns]):
            if call.name == "Skill" and call.step is not None and calls[number + self.max_turns].step == call.step:
                opened = (skill for skill in self.skills if activates(call, skill))
                if any(front_matter(skill).get("context") == "fork" for skill in opened):
                    return True
        return False

    def _run_of(self, reply: Reply) -> TriggerRun:
        opened = activations(reply, self.skills)
        is_undecided = any(skill.name not in opened for skill in self.watched)
        if reply.stop_reason == "stopped" and is_undecided and self._is_fork_at_cap(reply.tool_calls or ()):
            reply = evolve(reply, stop_reason="max_turns")
        denied, unknown = refusals(reply, self.skills)
        stopped_for = [skill.name for skill in self.watched if reply.stop_reason == "stopped" and skill.name in opened]
        error = None
        if reply.stop_reason == "timeout":
            message = "the agent ran out of time before it had chosen. Raise the harness's timeout."
            error = ErrorKind.TIMEOUT.with_message(message)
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


class Asker(NamedTuple):
    """One trigger of one suite, with the skill that it is about."""

    suite: str
    trigger: Trigger
    skill: Skill


@frozen
class _HarnessFacts:
    """What the runs so far have shown of a harness. All of its queries share this.

    `unlisted` says why it doesn't show a skill's description, by the skill's name. `reported` collects whether each
    run reported its tool calls.
    """

    unlisted: dict[str, str]
    reported: set[bool]

    def update(self, run: TriggerRun) -> None:
        if run.reply:
            self.unlisted.update(run.reply.unlisted)
        if not run.error:
            self.reported.add(run.reported)

    def why_unmeasurable(self, skill: str) -> str | None:
        """Why no run could show whether the agent chooses this skill."""
        never_reports = self.reported == {False}
        return self.unlisted.get(skill) or ("this agent can't report its tool calls" if never_reports else None)


class QueryJob:
    """The `Job` that runs one query on one harness, as few times as decide it for all of its `askers`.

    `offer` is the digest of the skills' descriptions.

    Attributes:
        runs: Those that it decides the query by.
        is_left_out: Whether it starts no run.
        is_retry: Whether its `runs` are retries of the `earlier` ones. Otherwise they are added to those.
        earlier, earlier_planned: Stored runs that stay in its results, and how many were planned for them.
        retries: Stored retries that stay in its results.
    """

    def __init__(
        self,
        task: TriggerTask,
        options: RunOptions,
        facts: _HarnessFacts,
        offer: str,
        agent_digest: HarnessDigest,
        sandbox: str,
    ) -> None:
        self.task, self.max_runs, self._decide_early = task, options.trigger_runs, options.decide_early
        self._facts, self._offer, self.agent_digest, self._sandbox = facts, offer, agent_digest, sandbox
        self.askers: list[Asker] = []
        self.runs: list[TriggerRun] = []
        self.is_left_out = self.is_retry = False
        self.earlier: Sequence[TriggerRun] = ()
        self.retries: Sequence[TriggerRun] = ()
        self.earlier_planned = 0
        self._pending = self._reused = 0
        # Why a skill's measurement is void, by its name: according to the store, and to the runs of other queries.
        self._stored_void: Mapping[str, str] = {}
        self._predicted_void: dict[str, str] = {}

    @functools.cached_property
    def fingerprint(self) -> str:
        # A miss after two turns is not a miss after five.
        turns = "" if self.task.max_turns == TRIGGER_TURNS else f"t{self.task.max_turns}"
        return query_digest(self.task.query, self._offer, self.agent_digest() + turns, self._sandbox)

    def add_asker(self, asker: Asker) -> None:
        self.askers.append(asker)
        if asker.skill not in self.task.watched:
            self.task = evolve(self.task, watched=(*self.task.watched, asker.skill))

    def reuse(self, runs: Sequence[TriggerRun], void: Mapping[str, str]) -> None:
        """Begin with stored runs. `void` has the reasons that were in their replies, which a committed file lacks."""
        self.runs, self._reused, self._stored_void = list(runs), len(runs), void
        self._facts.unlisted.update(void)
        self._facts.reported.update(run.reported for run in runs if not run.error)

    @property
    def expected(self) -> int:
        return len(self.runs) - self._reused + (self._pending or self._runs_needed())

    def sample(self) -> TriggerTask | None:
        return self.task if self._runs_needed() else None

    def start(self) -> Sequence[TriggerTask]:
        self.agent_digest()  # It is taken before the agent can change what it reads.
        if self._decide_early:
            # A query that names the skill may load it without the listing, and only a run can tell.
            implicit = (skill.name for skill in self.task.watched if not _names_skill(self.task.query, skill))
            self._predicted_void = {name: why for name in implicit if (why := self._facts.why_unmeasurable(name))}
        return self._next_round()

    def finish(self, task: TriggerTask, result: TriggerRun) -> Sequence[TriggerTask]:
        self._pending -= 1
        self.runs.append(evolve(result, fingerprint=self.fingerprint, retry=self.is_retry))
        self._facts.update(result)
        return self._next_round()

    def result(self, asker: Asker) -> TriggerResult:
        """What the runs so far say to one asker."""
        return TriggerResult(
            suite=asker.suite,
            query=asker.trigger.query,
            should_trigger=asker.trigger.should_trigger,
            skill=asker.skill.name,
            model=self.task.model,
            attempts=self.earlier if self.is_retry else (*self.earlier, *self.runs),
            retries=self.runs if self.is_retry else self.retries,
            planned=max(self.max_runs, self.earlier_planned),
            void=self._why_void(asker.skill.name),
        )

    def _next_round(self) -> list[TriggerTask]:
        """The next runs, once the last round is complete: any of its results may make further runs pointless."""
        if self._pending:
            return []
        self._pending = self._runs_needed()
        return [evolve(self.task) for _ in range(self._pending)]

    def _runs_needed(self) -> int:
        """The fewest further runs that could decide the query for every skill for which it can still be decided."""
        left = 0 if self.is_left_out else self.max_runs - len(self.runs)
        if not self._decide_early:
            return max(left, 0)
        needs = (self._runs_needed_for(skill.name) for skill in self.task.watched)
        return max((need for need in needs if need <= left), default=0)

    def _runs_needed_for(self, skill: str) -> int:
        counts = Counter(classify_run(run, skill) for run in self.runs)
        if self._why_void(skill) or (counts["skip"] and not (counts["hit"] or counts["miss"])):
            return 0
        return runs_to_decide(counts["hit"], counts["miss"], self.max_runs)

    def _why_void(self, skill: str) -> str | None:
        if any(skill in run.explicit for run in self.runs):
            return None
        reasons = (run.reply.unlisted.get(skill) for run in self.runs if run.reply)
        return next(filter(None, reasons), self._stored_void.get(skill) or self._predicted_void.get(skill))


def _names_skill(query: str, skill: Skill) -> bool:
    return any(f"{mark}{name}" in query for mark in "/$:" for name in (skill.name, skill.folder_name))


class TriggerPlan:
    """All queries of a sweep. Suites that put one query to one harness, with the same skills on offer, share a job."""

    def __init__(self, options: RunOptions, workspace_options: WorkspaceOptions, digests: HarnessDigests) -> None:
        self._options, self._workspace_options, self._digests = options, workspace_options, digests
        self._sandbox = options.sandbox_digest
        self._offers: dict[tuple[Skill, ...], tuple[Skill, ...]] = {}
        self._jobs: dict[tuple[int, int, str, str], QueryJob] = {}
        self._unlisted: dict[tuple[int, int], dict[str, str]] = {}  # by harness and offer
        self._reported: dict[int, set[bool]] = {}  # by harness
        # For each trigger of a suite, its job, or its result if it can't run.
        self._by_suite: dict[str, list[tuple[QueryJob, Asker] | TriggerResult]] = {}

    @property
    def jobs(self) -> list[QueryJob]:
        return list(self._jobs.values())

    def __bool__(self) -> bool:
        return any(self._by_suite.values())

    def add(self, suite: Suite, harnesses: Iterable[Harness]) -> None:
        """Plan a suite's triggers on these harnesses."""
        if not suite.triggers:
            return
        offered = offered_skills(suite)
        offered = self._offers.setdefault(offered, offered)  # Equal offers are one object, so `id` can be their key.
        offer = offer_digest((*suite.skills, *suite.neighbours))
        load_errors = {skill: _load_error(skill) for skill in suite.skills}
        planned = self._by_suite.setdefault(suite.name, [])
        for harness in harnesses:
            for trigger in suite.triggers:
                try:
                    asker = Asker(suite.name, trigger, skill_of(trigger, suite, offered))
                    error = load_errors.get(asker.skill)
                except NoSkill as problem:
                    error = ErrorKind.SKILL_NOT_FOUND.with_message(str(problem))
                if error:
                    planned.append(
                        _error_result(suite, trigger, skill_name_of(trigger, suite, offered), harness, error)
                    )
                else:
                    job = self._job(harness, offered, offer, trigger.query)
                    job.add_asker(asker)
                    planned.append((job, asker))

    def results(self, suite: str) -> list[TriggerResult]:
        planned = self._by_suite.get(suite, ())
        return [each if isinstance(each, TriggerResult) else each[0].result(each[1]) for each in planned]

    def _job(self, harness: Harness, offered: tuple[Skill, ...], offer: str, query: str) -> QueryJob:
        key = id(harness), id(offered), offer, query
        if key not in self._jobs:
            task = TriggerTask(query, harness, offered, (), self._options.trigger_turns, self._workspace_options)
            facts = _HarnessFacts(self._unlisted.setdefault(key[:2], {}), self._reported.setdefault(id(harness), set()))
            self._jobs[key] = QueryJob(task, self._options, facts, offer, self._digests.lazy(harness), self._sandbox)
        return self._jobs[key]


def _load_error(skill: Skill) -> str | None:
    try:
        load_skill(skill.path)
    except LoadError as error:
        return describe(error, ErrorKind.LOAD)
    return None


def _error_result(suite: Suite, trigger: Trigger, skill: str, harness: Harness, error: str) -> TriggerResult:
    return TriggerResult(
        suite=suite.name,
        query=trigger.query,
        should_trigger=trigger.should_trigger,
        skill=skill,
        model=harness.model,
        attempts=[TriggerRun(error=error)],
    )
