"""Version 1 of the committed file: its records, and converting a suite's results to and from them.

docs/store.md describes the format. It must never change.
"""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from attrs import evolve, field, frozen

from skilleval.core.case import Policy
from skilleval.core.conversation import Agent
from skilleval.core.finding import Finding
from skilleval.core.trial import Arm, Trial, weighted_score
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.files import short_digest
from skilleval.store.codec import from_data, to_data
from skilleval.store.entries import (
    DIGITS,
    CaseEntry,
    Query,
    SuiteResults,
    format_fingerprints,
    parse_fingerprints,
    placeholder_replies,
)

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


_LETTERS = {status: letter for letter, status in MARKS.items()}


def encode(stored: SuiteResults) -> dict[str, Any]:
    """Convert a suite's results to the data of its file."""
    tables = _Tables()
    queries: dict[str, QueryRow] = {}
    cases: dict[str, dict[str, CaseEntry]] = {}
    triggers: dict[str, dict[str, TriggerResult]] = {}
    for (model, id), entry in sorted(stored.cases.items()):
        cases.setdefault(model, {})[id] = entry
    for (model, query), result in sorted(stored.triggers.items()):
        words = re.sub(r"\W+", " ", query.query).strip()[:16].strip()
        query_row = QueryRow(query.query, query.should_trigger, query.skill, query in stored.coded)
        triggers.setdefault(model, {})[_add_row(queries, query_row, f"{words} ", 4, tuple(query))] = result
    models = {
        model: _encode_model(cases.get(model, {}), triggers.get(model, {}), tables) for model in {**cases, **triggers}
    }
    document = Document(FORMAT, VERSION, stored.suite, models, tables.checks, tables.setups, queries, stored.findings)
    data: dict[str, Any] = _normalize(to_data(document))
    return data


class _Tables:
    """What many trials have in common is written once, and they name it by its key."""

    def __init__(self) -> None:
        self.checks: dict[str, CheckRow] = {}
        self.setups: dict[str, SetupRow] = {}

    def setup(self, trial: Trial) -> str:
        pattern = format_fingerprints(trial.fingerprints and evolve(trial.fingerprints, agent="*"))
        identity = pattern, trial.skills, tuple(map(self._check, trial.verdicts))
        return _add_row(self.setups, SetupRow(*identity), "", 6, identity)

    def _check(self, verdict: Verdict) -> str:
        identity = verdict.text, round(float(verdict.weight), DIGITS), verdict.required, verdict.in_lift, verdict.turn
        return _add_row(self.checks, CheckRow(*identity), "", 6, identity)


def _add_row(table: dict[str, Any], row: object, prefix: str, length: int, identity: object) -> str:
    """Add a row under a short key that follows from `identity`, so that no key moves when another is added."""
    key = prefix + short_digest(ascii(identity))[:length]
    while table.setdefault(key, row) != row:
        key += "+"
    return key


def _encode_model(cases: dict[str, CaseEntry], triggers: dict[str, TriggerResult], tables: _Tables) -> ModelRow:
    agents = Counter(
        _encode_agent(trial) for entry in cases.values() for _, arm in sorted(entry.arms.items()) for trial in arm
    )
    agent = agents.most_common(1)[0][0] if agents else AgentRow()
    rows = {}
    for id, entry in cases.items():
        arms = {
            arm: evolve(_encode_arm(trials, agent, tables), outdated=arm in entry.outdated)
            for arm, trials in entry.arms.items()
        }
        rows[id] = CaseRow(arms.get("skill"), arms.get("baseline"), entry.policy, entry.rubric, entry.coded)
    found = Counter(_common_pattern(result) for result in triggers.values() if result.attempts)
    usual = None if None in found or not found else found.most_common(1)[0][0]
    return ModelRow(usual, agent, rows, {key: _encode_trigger(result, usual) for key, result in triggers.items()})


def _encode_agent(trial: Trial) -> AgentRow:
    fingerprint = trial.fingerprints.agent if trial.fingerprints else ""
    agent = next((reply.agent for reply in trial.replies if reply.agent), None)
    return AgentRow(fingerprint, agent.name, agent.version) if agent else AgentRow(fingerprint)


def _encode_arm(trials: Sequence[Trial], agent: AgentRow, tables: _Tables) -> ArmRow:
    usual = Counter(map(tables.setup, trials)).most_common(1)[0][0]
    return ArmRow(usual, tuple(_encode_trial(trial, usual, agent, tables) for trial in trials))


def _encode_trial(trial: Trial, setup: str, agent: AgentRow, tables: _Tables) -> list[object]:
    row = TrialRow(
        id=trial.id,
        status=trial.status,
        score=_rounded(trial.score),
        marks="".join(_LETTERS[v.status].upper() if v.verified else _LETTERS[v.status] for v in trial.verdicts),
        activated=trial.activated,
        usage=_encode_usage(trial.usage),
        seconds=_rounded(trial.seconds, 2),
        error=trial.error,
        stopped=tuple(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished"),
        setup=None if (own := tables.setup(trial)) == setup else own,
        agent=None if _encode_agent(trial) == agent else _encode_agent(trial),
    )
    notes = {str(number): note for number, verdict in enumerate(trial.verdicts, 1) if (note := _encode_note(verdict))}
    return _as_list({**to_data(row), **notes}, TRIAL_COLUMNS)


def _encode_note(verdict: Verdict) -> object:
    note = to_data(
        NoteRow(
            score=None if (score := _rounded(verdict.score)) == float(verdict.status is Status.PASS) else score,
            evidence=verdict.evidence,
            reason=verdict.reason,
            verified=None if verdict.verified else verdict.verified,
            usage=_encode_usage(verdict.usage),
        )
    )
    return note["usage"] if list(note) == ["usage"] else note


def _as_list(named: dict[str, object], columns: Sequence[str]) -> list[object]:
    first = [named.pop(name) for name in columns]
    return [*first, named] if named else first


def _fingerprint_pattern(run: TriggerRun, result: TriggerResult) -> str | None:
    return run.fingerprint and run.fingerprint.replace(short_digest(result.query), "*")


def _common_pattern(result: TriggerResult) -> str | None:
    runs = result.attempts
    return _fingerprint_pattern(runs[0], result) if runs and all(run.fingerprint for run in runs) else None


def _encode_trigger(result: TriggerResult, usual: str | None) -> list[object]:
    shared = _common_pattern(result)
    row = TriggerRow(result.status, (), result.planned, None if shared == usual else shared, result.void)
    status, *others = _as_list(to_data(row), ["status"])
    return [status, *(_encode_run(run, result, shared) for run in result.attempts), *others]


def _encode_run(run: TriggerRun, result: TriggerResult, shared: str | None) -> list[object]:
    row = RunRow(
        run.id,
        run.activated,
        _encode_usage(run.usage),
        _rounded(run.seconds, 1),
        explicit=run.explicit,
        denied=run.denied,
        unknown=run.unknown,
        reported=run.reported,
        stopped_for=None if run.stopped_for == tuple(sorted(run.activated)) else run.stopped_for,
        error=run.error,
        fingerprint=None if (own := _fingerprint_pattern(run, result)) == shared else own,
    )
    others = to_data(row)
    if (turn := run.activated.get(result.skill) or 0) or not run.activated:
        others["activated"] = turn if len(run.activated) <= 1 else others["activated"]
    return _as_list(others, RUN_COLUMNS)


def _encode_usage(usage: Usage | None) -> Spent | None:
    if usage is None:
        return None
    figures = usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.cost
    return *(_rounded(figure, 8) for figure in figures), *([1] if usage.partial else [])


def _rounded(value: float | None, digits: int = DIGITS) -> float | None:
    return None if value is None or not math.isfinite(value) else round(float(value), digits)


def _normalize(data: Any) -> Any:
    """Sort the keys, and write whole numbers without a fraction."""
    if isinstance(data, dict):
        return {key: _normalize(data[key]) for key in sorted(data)}
    if isinstance(data, list | tuple):
        return [_normalize(item) for item in data]
    if isinstance(data, Status):
        return data.value
    return int(data) if isinstance(data, float) and data.is_integer() else data


_Row = TypeVar("_Row")
ARMS: tuple[Arm, ...] = ("skill", "baseline")


def decode(data: object) -> SuiteResults:
    """Convert the data of a file to a suite's results. Whatever doesn't fit raises `ValueError`."""
    document = from_data(data, Document, exact=True)
    stored = SuiteResults(document.suite, findings=document.findings)
    for model, rows in document.models.items():
        for id, case in rows.cases.items():
            arms = {
                arm: tuple(_decode_trial(trial, row.setup, document, id, model, arm) for trial in row.trials)
                for arm in ARMS
                if (row := case.arm(arm)) and row.trials
            }
            outdated = frozenset(arm for arm in arms if (row := case.arm(arm)) and row.outdated)
            stored.cases[model, id] = CaseEntry(arms, case.policy, case.rubric, case.coded, outdated)
        for key, written in rows.triggers.items():
            trigger = _decode_trigger(written)
            query_row = _look_up(document.queries, key, "queries")
            query = Query(query_row.skill, query_row.query, query_row.should_trigger)
            stored.coded.update([query] if query_row.coded else [])
            stored.triggers[model, query] = TriggerResult(
                suite=document.suite,
                model=model,
                **query._asdict(),
                attempts=[_decode_run(run, query, trigger.fingerprint or rows.fingerprint) for run in trigger.runs],
                planned=trigger.planned,
                void=trigger.void,
            )
    return stored


def _look_up(table: Mapping[str, _Row], key: str, name: str) -> _Row:
    if key not in table:
        raise ValueError(f'"{key}" is not among its "{name}"')
    return table[key]


def _as_mapping(data: object, columns: Sequence[str], what: str) -> dict[str, Any]:
    """Read a list of the `columns`, which may end in a map of further fields."""
    if not (isinstance(data, list) and [type(more) for more in data[len(columns) :]] in ([], [dict])):
        raise ValueError(f"{data!r} is not {what}")
    return {**(data[-1] if len(data) > len(columns) else {}), **dict(zip(columns, data, strict=False))}


def _decode_trial(data: object, usual: str, document: Document, id: str, model: str, arm: Arm) -> Trial:
    named = _as_mapping(data, TRIAL_COLUMNS, "a trial")
    notes = {key: named.pop(key) for key in list(named) if str(key).isdecimal()}
    row = from_data(named, TrialRow, exact=True)
    setup, agent_row = (
        _look_up(document.setups, row.setup or usual, "setups"),
        row.agent or document.models[model].agent,
    )
    if len(row.marks) != len(setup.checks):
        raise ValueError(f'the trial {row.id} has the marks "{row.marks}" for {len(setup.checks)} checks')
    verdicts = tuple(
        _decode_verdict(mark, notes.pop(str(number), {}), _look_up(document.checks, check, "checks"))
        for number, (mark, check) in enumerate(zip(row.marks, setup.checks, strict=True), 1)
    )
    if notes:
        raise ValueError(f"the trial {row.id} has no verdict {next(iter(notes))}")
    agent = None if agent_row.name is None else Agent(agent_row.name, agent_row.version)
    exact = weighted_score(verdicts)
    return Trial(
        case_id=id,
        model=model,
        arm=arm,
        status=row.status,
        score=exact if exact is not None and round(exact, DIGITS) == row.score else row.score,
        verdicts=verdicts,
        replies=placeholder_replies(row.seconds, row.stopped, agent)
        if row.seconds is not None or row.stopped or agent
        else (),
        skills=setup.skills,
        activated=row.activated,
        error=row.error,
        usage=_decode_usage(row.usage),
        fingerprints=parse_fingerprints(setup.fingerprints and setup.fingerprints.replace("*", agent_row.fingerprint)),
        id=row.id,
    )


def _decode_verdict(mark: str, data: object, check: CheckRow) -> Verdict:
    note = from_data({"usage": data} if isinstance(data, list) else data, NoteRow, exact=True)
    return Verdict(
        _look_up(MARKS, mark.lower(), "marks"),
        score=note.score,
        text=check.text,
        evidence=note.evidence,
        reason=note.reason,
        verified=mark.isupper() or note.verified,
        weight=check.weight,
        required=check.required,
        in_lift=check.in_lift,
        turn=check.turn,
        usage=_decode_usage(note.usage),
    )


def _decode_trigger(data: object) -> TriggerRow:
    if not (isinstance(data, list) and data):
        raise ValueError(f"{data!r} is not a query's result")
    runs, others = (data[1:-1], data[-1]) if isinstance(data[-1], dict) else (data[1:], {})
    return from_data({**others, "status": data[0], "runs": runs}, TriggerRow, exact=True)


def _decode_run(data: object, query: Query, shared: str | None) -> TriggerRun:
    named = _as_mapping(data, RUN_COLUMNS, "a query's run")
    if type(turn := named.get("activated")) is int:
        named["activated"] = {query.skill: turn} if turn else {}
    row = from_data(named, RunRow, exact=True)
    return TriggerRun(
        activated=dict(sorted(row.activated.items(), key=lambda item: (item[1] or 0, item[0]))),
        explicit=row.explicit,
        denied=row.denied,
        unknown=row.unknown,
        reported=row.reported,
        stopped_for=sorted(row.activated) if row.stopped_for is None else row.stopped_for,
        error=row.error,
        usage=_decode_usage(row.usage),
        seconds=row.seconds,
        fingerprint=(row.fingerprint or shared or "").replace("*", short_digest(query.query)) or None,
        id=row.id,
    )


def _decode_usage(spent: Spent | None) -> Usage | None:
    if spent is None:
        return None
    if len(spent) not in (4, 5):
        raise ValueError(f"{list(spent)} is not three counts of tokens and a cost")
    read, cached, written = (None if count is None else int(count) for count in spent[:3])
    return Usage(input_tokens=read, cached_tokens=cached, output_tokens=written, cost=spent[3], partial=len(spent) == 5)
