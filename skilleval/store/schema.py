"""Version 1 of the committed file, record by record. docs/store.md describes it, and it may never change."""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen

from skilleval.core.case import Policy
from skilleval.core.finding import Finding
from skilleval.core.trial import Arm
from skilleval.core.verdict import Status

FORMAT = "skilleval-results"
VERSION = 1

Spent = tuple[float | None, ...]
"""Input, cached and output tokens, and cost; then 1 if these are partial."""


@frozen
class CheckRow:
    text: str
    weight: float = 1
    required: bool = False
    in_lift: bool = True
    turn: int | None = None


MARKS = {"p": Status.PASS, "f": Status.FAIL, "s": Status.SKIP, "e": Status.ERROR}
"""A verdict's status as one letter, which is a capital where the judge's quote was found."""


@frozen
class NoteRow:
    """What a verdict has beyond its mark. It is written as its `usage` alone where that is all."""

    score: float | None = None
    evidence: str = ""
    reason: str = ""
    verified: bool | None = None
    usage: Spent | None = None


@frozen
class SetupRow:
    """What the trials of an arm have in common on all models. In `fingerprints`, `*` stands for the agent's."""

    fingerprints: str | None = None
    skills: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()


@frozen
class AgentRow:
    fingerprint: str = ""
    name: str | None = None
    version: str | None = None


@frozen
class TrialRow:
    """Written as a list of its first seven fields, and then a map of any others that are set.

    That map also has each `NoteRow`, by its verdict's number from 1. `setup` and `agent` stand here only where they
    differ from the arm's and the model's.
    """

    id: str
    status: Status
    score: float | None
    marks: str
    activated: bool | None
    usage: Spent | None
    seconds: float | None
    error: str | None = None
    stopped: tuple[str, ...] = ()
    setup: str | None = None
    agent: AgentRow | None = None


TRIAL_COLUMNS = ("id", "status", "score", "marks", "activated", "usage", "seconds")
RUN_COLUMNS = ("id", "activated", "usage", "seconds")


@frozen
class ArmRow:
    setup: str
    trials: tuple[Any, ...]
    outdated: bool = False


@frozen
class CaseRow:
    skill: ArmRow | None = None
    baseline: ArmRow | None = None
    policy: Policy = "usually"
    rubric: str = ""
    coded: bool = False

    def arm(self, arm: Arm) -> ArmRow | None:
        return self.skill if arm == "skill" else self.baseline


@frozen
class QueryRow:
    query: str
    should_trigger: bool
    skill: str
    coded: bool = False


@frozen
class RunRow:
    """Written as a list of its first four fields, and then a map of any others that are set.

    `activated` is written as the turn alone where just the query's own skill was opened, and as 0 where none was.
    """

    id: str
    activated: Mapping[str, int | None]
    usage: Spent | None
    seconds: float | None
    explicit: tuple[str, ...] = ()
    denied: Mapping[str, str] = field(factory=dict)
    unknown: Mapping[str, str] = field(factory=dict)
    reported: bool = True
    stopped_for: tuple[str, ...] | None = None
    error: str | None = None
    fingerprint: str | None = None


@frozen
class TriggerRow:
    """Written as a list: `status`, which is for people to read, each run, and then a map of any others that are set."""

    status: Status
    runs: tuple[Any, ...] = ()
    planned: int = 3
    fingerprint: str | None = None
    void: str | None = None


@frozen
class ModelRow:
    """`fingerprint` is that of each trigger that names none. In any of them, `*` stands for the query's digest."""

    fingerprint: str | None = None
    agent: AgentRow = field(factory=AgentRow)
    cases: Mapping[str, CaseRow] = field(factory=dict)
    triggers: Mapping[str, Any] = field(factory=dict)


@frozen
class Document:
    format: str
    version: int
    suite: str
    models: Mapping[str, ModelRow]
    checks: Mapping[str, CheckRow] = field(factory=dict)
    setups: Mapping[str, SetupRow] = field(factory=dict)
    queries: Mapping[str, QueryRow] = field(factory=dict)
    findings: tuple[Finding, ...] = ()
