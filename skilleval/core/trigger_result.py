"""The runs of one query on one model, and whether they show that a skill triggers."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Literal

from attrs import evolve, field, frozen

from skilleval.core import display, validators
from skilleval.core.conversation import Reply
from skilleval.core.errors import ErrorKind
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status

_RunResult = Literal["hit", "miss", "error", "skip"]


@frozen(kw_only=True, repr=False)
class TriggerRun:
    """One agent run of a query. Suites that have the same query share the run.

    Attributes:
        activated: Maps each opened skill, in order, to the model's turn that opened it (`None` if unknown).
        explicit: The skills that the query called directly.
        denied: Maps each skill that the agent asked for and did not get to the cause.
        unknown: The same, for names that no skill has.
        reported: False if the agent can't report its tool calls.
        stopped_for: The skills whose activation ended the run early. Such a run can't show a miss of another skill.
        error: What went wrong, beginning with the kind.
        log: What the failed try printed.
        usage: What the agent spent, or `None` if it never started.
        seconds: How long the agent worked.
        reply: The agent's reply, if it is available.
        fingerprint: A digest of what the run depended on, for a store.
        reused: Whether an earlier run paid for it.
        id: Its id, which is the same in every suite that shares it.
        retry: Whether it ran only because its query had failed, with nothing changed. It then counts in no score.
    """

    activated: Mapping[str, int | None] = field(factory=dict, hash=False)
    explicit: tuple[str, ...] = field(default=(), converter=validators.words)
    denied: Mapping[str, str] = field(factory=dict, hash=False)
    unknown: Mapping[str, str] = field(factory=dict, hash=False)
    reported: bool = True
    stopped_for: tuple[str, ...] = field(default=(), converter=validators.words)
    error: str | None = None
    log: str = ""
    usage: Usage | None = None
    seconds: float | None = None
    reply: Reply | None = None
    fingerprint: str | None = field(default=None, eq=False)
    reused: bool = field(default=False, eq=False)
    id: str = field(factory=lambda: os.urandom(12).hex(), eq=False)
    retry: bool = False

    def __repr__(self) -> str:
        return f"<TriggerRun: {self.error or ', '.join(self.activated) or 'no skill'}>"


def classify_run(run: TriggerRun, skill: str) -> _RunResult:
    """Classify a run for one skill. An activation is a hit, even if an error followed it."""
    if skill in run.activated:
        return "hit"
    if run_error(run, skill):
        return "error"
    return "miss" if run.reported else "skip"


def run_usage(run: TriggerRun) -> Usage | None:
    """A run's usage. It is `None` only if the agent never started."""
    return Usage() if run.usage is None and not run.error else run.usage


def run_error(run: TriggerRun, skill: str) -> str | None:
    """The error that keeps a run from counting as a miss for this skill, if there is one."""
    if skill in run.denied:
        return ErrorKind.SKILL_DENIED.with_message(run.denied[skill])
    if run.stopped_for and not run.error:
        return ErrorKind.CANCELLED.with_message(f"the run was stopped when {', '.join(run.stopped_for)} activated")
    return run.error


def runs_to_decide(hits: int, misses: int, planned: int) -> int:
    """The fewest further runs that could decide whether the hit rate reaches one half. It is 0 once that is decided."""
    return max(0, min((planned + 1) // 2 - hits, planned // 2 + 1 - misses))


def _as_runs(value: Iterable[TriggerRun]) -> tuple[TriggerRun, ...]:
    return tuple(value)


@frozen(kw_only=True, repr=False)
class TriggerResult:
    """Whether a query made a model open a skill, and whether it should have.

    Attributes:
        suite: The suite's name.
        query: The user's message.
        should_trigger: Whether the agent should open the skill.
        skill: The skill's name.
        model: The model that was asked.
        attempts: The agent runs. There are fewer than `planned` if the rest could not have changed the status.
        planned: How many runs were planned.
        void: Why the runs don't measure the skill's description, if they don't. The query is then skipped.
        stale: Whether this is a stored result whose inputs have changed since.
        why_stale: What has changed, where that is known.
        retries: The runs that `only="failed"` made with nothing changed. They count in no status or score.
    """

    suite: str
    query: str
    should_trigger: bool
    skill: str
    model: str
    attempts: tuple[TriggerRun, ...] = field(default=(), converter=_as_runs)
    planned: int = field(default=1, validator=validators.count)
    void: str | None = None
    stale: bool = False
    why_stale: str | None = field(default=None, eq=False)
    retries: tuple[TriggerRun, ...] = field(default=(), converter=_as_runs)
    # The harness's name, for runs from a committed file, which have no replies to tell it. It is empty if unknown.
    _harness: str | None = field(default=None, eq=False, alias="_harness")

    @property
    def status(self) -> Status:
        """Whether the skill triggered as it should. It triggers at a hit rate of 0.5 or more.

        The status is `error` if runs in error could have changed that.
        """
        counts = self._counts()
        if self.void or (counts["skip"] and not (counts["hit"] or counts["miss"])):
            return Status.SKIP
        possible = max(self.planned, len(self.attempts))
        if runs_to_decide(counts["hit"], counts["miss"], possible):
            return Status.SKIP if counts["skip"] else Status.ERROR
        return Status.PASS if (2 * counts["hit"] >= possible) == self.should_trigger else Status.FAIL

    @property
    def passed_on_retry(self) -> bool:
        """Whether the query failed, and its `retries` then passed. Its `status` is still a failure."""
        return bool(self.retries) and (self.status, evolve(self, attempts=self.retries).status) == ("fail", "pass")

    @property
    def hits(self) -> int:
        """How many runs opened the skill."""
        return self._counts()["hit"]

    @property
    def runs(self) -> int:
        """How many runs were graded: the hits and the misses."""
        counts = self._counts()
        return counts["hit"] + counts["miss"]

    @property
    def activated(self) -> dict[str, int]:
        """In how many runs each skill was opened, this one or another, the most frequent first."""
        counts = Counter(name for run in self.attempts for name in run.activated)
        return dict(sorted(counts.items(), key=lambda item: (-item[1], item[0])))

    @property
    def hit_turns(self) -> tuple[int, ...]:
        """The model's turn in which each hit happened, where the agent reports that."""
        return tuple(turn for run in self.attempts if (turn := run.activated.get(self.skill)) is not None)

    @property
    def explicit(self) -> bool:
        """Whether the query called the skill directly, so that its hits say nothing about the description."""
        return any(self.skill in run.explicit for run in self.attempts)

    @property
    def error(self) -> str | None:
        """Why the status is `error`, beginning with the kind."""
        if self.status is not Status.ERROR:
            return None
        if errors := run_errors(self):
            return errors[0]
        return ErrorKind.INCOMPLETE.with_message(f"{self.runs} of {self.planned} runs don't decide the query")

    @property
    def usage(self) -> Usage:
        """What its runs spent, those that it shares with other suites included."""
        return total(map(run_usage, (*self.attempts, *self.retries)))

    def _counts(self) -> Counter[_RunResult]:
        return Counter(classify_run(run, self.skill) for run in self.attempts)

    def __repr__(self) -> str:
        query = self.query if len(self.query) <= 60 else f"{self.query[:57]}..."
        return f"<TriggerResult {self.suite} {query!r} {self.model}: {self.status}, {self.hits}/{self.runs} hits>"

    def _repr_html_(self) -> str:
        return display.as_html(self)


def harness_of(result: TriggerResult) -> str | None:
    """The name of the harness that made a query's runs, if it is known."""
    return next((run.reply.agent.name for run in result.attempts if run.reply and run.reply.agent), result._harness)


def is_from_first_release(committed: TriggerResult) -> bool:
    """Whether release 0.1.0 stored this result. It recorded neither the harness's name nor the sandbox's options."""
    return committed._harness is None


def run_errors(result: TriggerResult) -> list[str]:
    """List the error of each run that is neither a hit nor a valid miss."""
    not_hits = (run for run in result.attempts if result.skill not in run.activated)
    return [cause for run in not_hits if (cause := run_error(run, result.skill))]


@frozen(kw_only=True)
class TriggerScore:
    """Counts of graded queries.

    `found` and `missed` should have triggered the skill. `false_alarms` and `correctly_ignored` should not have.
    """

    found: int
    missed: int
    false_alarms: int
    correctly_ignored: int

    @property
    def passed(self) -> int:
        return self.found + self.correctly_ignored

    @property
    def graded(self) -> int:
        return self.passed + self.missed + self.false_alarms

    @property
    def score(self) -> float | None:
        return _ratio(self.passed, self.graded)

    @property
    def precision(self) -> float | None:
        return _ratio(self.found, self.found + self.false_alarms)

    @property
    def recall(self) -> float | None:
        return _ratio(self.found, self.found + self.missed)


def trigger_score(results: Iterable[TriggerResult]) -> TriggerScore:
    """Count the graded queries by what they should have done and what they did."""
    counts = Counter((result.should_trigger, result.status) for result in results)
    return TriggerScore(
        found=counts[True, Status.PASS],
        missed=counts[True, Status.FAIL],
        false_alarms=counts[False, Status.FAIL],
        correctly_ignored=counts[False, Status.PASS],
    )


def _ratio(part: int, whole: int) -> float | None:
    return part / whole if whole else None
