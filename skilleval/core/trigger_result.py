"""The runs of one query on one model, and what they say about one skill."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Literal

from attrs import field, frozen

from skilleval.core import display, validators
from skilleval.core.conversation import Reply
from skilleval.core.errors import ErrorKind
from skilleval.core.usage import Usage, total
from skilleval.core.verdict import Status

Reading = Literal["hit", "miss", "error", "skip"]


@frozen(kw_only=True, repr=False)
class TriggerRun:
    """One agent run of a query. Suites that share the query hold the same run, which its `id` tells.

    `activated` maps each skill that was opened, in order, to the model's turn that opened it (`None` if unknown).
    `explicit` names those that the query itself called. `denied` maps a skill that the agent asked for and didn't get
    to the cause, and `unknown` does so for names that no skill has. `reported` is false if the agent can't report its
    calls. `stopped_for` names the skills at whose activation the run was cut short: it can't show a miss of another.
    `usage` is `None` if the agent never started. `fingerprint` and `reused` are set by a store.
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

    def __repr__(self) -> str:
        return f"<TriggerRun: {self.error or ', '.join(self.activated) or 'no skill'}>"


def classify_run(run: TriggerRun, skill: str) -> Reading:
    """What a run says about one skill. An activation that was seen stands, whatever went wrong after it."""
    if skill in run.activated:
        return "hit"
    if run_error(run, skill):
        return "error"
    return "miss" if run.reported else "skip"


def run_usage(run: TriggerRun) -> Usage | None:
    """`None` only if the agent never started."""
    return Usage() if run.usage is None and not run.error else run.usage


def run_error(run: TriggerRun, skill: str) -> str | None:
    """Why the run can't show that this skill stayed shut."""
    if skill in run.denied:
        return f"skill_denied: {run.denied[skill]}"
    if run.stopped_for and not run.error:
        return ErrorKind.CANCELLED.with_message(f"the run was stopped when {', '.join(run.stopped_for)} activated")
    return run.error


def runs_to_decide(hits: int, misses: int, planned: int) -> int:
    """The fewest further runs that could settle on which side of one half the hit rate lies; 0 once that is settled."""
    return max(0, min((planned + 1) // 2 - hits, planned // 2 + 1 - misses))


def _runs(value: Iterable[TriggerRun]) -> tuple[TriggerRun, ...]:
    return tuple(value)


@frozen(kw_only=True, repr=False)
class TriggerResult:
    """Whether `query` made `model` open `skill`, and whether it should have. `suite` is the suite's name.

    `attempts` are the agent runs: fewer than `planned` where the rest could not have changed the verdict. `void` says
    why they don't measure the skill's description, and the query is then skipped. `stale` marks a stored result whose
    inputs have changed since.
    """

    suite: str
    query: str
    should_trigger: bool
    skill: str
    model: str
    attempts: tuple[TriggerRun, ...] = field(default=(), converter=_runs)
    planned: int = field(default=1, validator=validators.count)
    void: str | None = None
    stale: bool = False

    @property
    def status(self) -> Status:
        """The skill triggers at a hit rate of 0.5 or more. `error` where runs in error could have changed that."""
        counts = self._counts()
        if self.void or (counts["skip"] and not (counts["hit"] or counts["miss"])):
            return Status.SKIP
        possible = max(self.planned, len(self.attempts))
        if runs_to_decide(counts["hit"], counts["miss"], possible):
            return Status.SKIP if counts["skip"] else Status.ERROR
        return Status.PASS if (2 * counts["hit"] >= possible) == self.should_trigger else Status.FAIL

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
        """The model's turn at which each hit came, where the agent reports that."""
        return tuple(turn for run in self.attempts if (turn := run.activated.get(self.skill)) is not None)

    @property
    def explicit(self) -> bool:
        """Whether the query called the skill outright, so that its hits say nothing about the description."""
        return any(self.skill in run.explicit for run in self.attempts)

    @property
    def error(self) -> str | None:
        """Why the status is `error`, beginning with the kind."""
        if self.status is not Status.ERROR:
            return None
        return next(iter(run_errors(self)), f"incomplete: {self.runs} of {self.planned} runs don't decide the query")

    @property
    def usage(self) -> Usage:
        """What its runs spent, those that it shares with other suites included."""
        return total(map(run_usage, self.attempts))

    def _counts(self) -> Counter[Reading]:
        return Counter(classify_run(run, self.skill) for run in self.attempts)

    def __repr__(self) -> str:
        query = self.query if len(self.query) <= 60 else f"{self.query[:57]}..."
        return f"<TriggerResult {self.suite} {query!r} {self.model}: {self.status}, {self.hits}/{self.runs} hits>"

    def _repr_html_(self) -> str:
        return display.as_html(self)


def run_errors(result: TriggerResult) -> list[str]:
    """The cause of each run that was no hit and can't count as a miss."""
    unhit = (run for run in result.attempts if result.skill not in run.activated)
    return [cause for run in unhit if (cause := run_error(run, result.skill))]


@frozen(kw_only=True)
class TriggerScore:
    """Graded queries, counted by what they should have done and what they did."""

    found: int
    missed: int
    false_alarms: int
    left_alone: int

    @property
    def passed(self) -> int:
        return self.found + self.left_alone

    @property
    def graded(self) -> int:
        return self.passed + self.missed + self.false_alarms

    @property
    def score(self) -> float | None:
        return _share(self.passed, self.graded)

    @property
    def precision(self) -> float | None:
        return _share(self.found, self.found + self.false_alarms)

    @property
    def recall(self) -> float | None:
        return _share(self.found, self.found + self.missed)


def trigger_score(results: Iterable[TriggerResult]) -> TriggerScore:
    counts = Counter((result.should_trigger, result.status) for result in results)
    return TriggerScore(
        found=counts[True, Status.PASS],
        missed=counts[True, Status.FAIL],
        false_alarms=counts[False, Status.FAIL],
        left_alone=counts[False, Status.PASS],
    )


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
