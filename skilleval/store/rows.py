"""A trial and a query's run as they are written in a committed file. Both versions of the format share these."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from attrs import evolve, field, frozen

from skilleval.core.conversation import Agent
from skilleval.core.trial import Arm, Trial, added_by, agent_of, weighted_score
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status, Verdict
from skilleval.fingerprints.files import short_digest
from skilleval.store.codec import from_data, to_data
from skilleval.store.entries import DIGITS, Query, format_fingerprints, parse_fingerprints, placeholder_replies

FORMAT = "skilleval-results"

Spent = tuple[float | None, ...]
"""Input, cached and output tokens, and cost; then 1 if these are partial."""

_MARKS = {"p": Status.PASS, "f": Status.FAIL, "s": Status.SKIP, "e": Status.ERROR}
"""A verdict's status as one letter, which is a capital where the judge's quote was found."""

_LETTERS = {status: letter for letter, status in _MARKS.items()}
_TRIAL_COLUMNS = ("id", "status", "score", "marks", "activated", "usage", "seconds")
_RUN_COLUMNS = ("id", "activated", "usage", "seconds")


@frozen
class CheckRow:
    text: str
    weight: float = 1
    required: bool = False
    in_lift: bool = True
    turn: int | None = None


@frozen
class NoteRow:
    """What a verdict has beyond its mark. It is written as its `usage` alone where that is all."""

    score: float | None = None
    evidence: str = ""
    reason: str = ""
    verified: bool | None = None
    usage: Spent | None = None


@frozen
class AgentRow:
    fingerprint: str = ""
    name: str | None = None
    version: str | None = None


@frozen
class TrialRow:
    """Written as a list of its first seven fields, and then a map of any others that are set.

    That map also has each `NoteRow`, by its verdict's number from 1. `setup` and `agent` stand here only where they
    differ from those of the other trials. Each version of the format writes a `setup` in its own way.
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
    setup: Any = None
    agent: AgentRow | None = None
    added: int = 0


class Setup(NamedTuple):
    """What the trials of an arm usually have in common. In `fingerprints`, `*` stands for the agent's."""

    fingerprints: str | None
    skills: tuple[str, ...]
    checks: tuple[CheckRow, ...]
    incomplete: tuple[int, ...] = ()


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


# Trials


def setup_of(trial: Trial) -> Setup:
    parts = trial.fingerprints
    checks = (CheckRow(v.text, round(float(v.weight), DIGITS), v.required, v.in_lift, v.turn) for v in trial.verdicts)
    pattern = format_fingerprints(parts and evolve(parts, agent="*"))
    return Setup(pattern, trial.skills, tuple(checks), parts.incomplete if parts else ())


def agent_row(trial: Trial) -> AgentRow:
    fingerprint, agent = trial.fingerprints.agent if trial.fingerprints else "", agent_of(trial)
    return AgentRow(fingerprint, agent.name, agent.version) if agent else AgentRow(fingerprint)


def encode_trial(trial: Trial, own_setup: object, usual_agent: AgentRow) -> list[object]:
    """Write a trial. `own_setup` is `None` unless its setup differs from its arm's."""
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
        setup=own_setup,
        agent=None if agent_row(trial) == usual_agent else agent_row(trial),
        added=added_by(trial),
    )
    notes = {str(number): note for number, verdict in enumerate(trial.verdicts, 1) if (note := _encode_note(verdict))}
    return as_list({**to_data(row), **notes}, _TRIAL_COLUMNS)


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


def read_trial_row(data: object) -> tuple[TrialRow, dict[str, Any]]:
    """Read a written trial as its row and its notes."""
    named = as_mapping(data, _TRIAL_COLUMNS, "a trial")
    notes = {key: named.pop(key) for key in list(named) if str(key).isdecimal()}
    return from_data(named, TrialRow, exact=True), notes


def decode_trial(
    row: TrialRow, notes: dict[str, Any], setup: Setup, usual_agent: AgentRow, *, id: str, model: str, arm: Arm
) -> Trial:
    if len(row.marks) != len(setup.checks):
        raise ValueError(f'the trial {row.id} has the marks "{row.marks}" for {len(setup.checks)} checks')
    verdicts = tuple(
        _decode_verdict(mark, notes.pop(str(number), {}), check)
        for number, (mark, check) in enumerate(zip(row.marks, setup.checks, strict=True), 1)
    )
    if notes:
        raise ValueError(f"the trial {row.id} has no verdict {next(iter(notes))}")
    own = row.agent or usual_agent
    agent = None if own.name is None else Agent(own.name, own.version)
    parts = parse_fingerprints(setup.fingerprints and setup.fingerprints.replace("*", own.fingerprint))
    exact, has_run = weighted_score(verdicts), row.seconds is not None or row.stopped or agent
    return Trial(
        case_id=id,
        model=model,
        arm=arm,
        status=row.status,
        score=exact if exact is not None and round(exact, DIGITS) == row.score else row.score,
        verdicts=verdicts,
        replies=placeholder_replies(row.seconds, row.stopped, agent) if has_run else (),
        skills=setup.skills,
        activated=row.activated,
        error=row.error,
        usage=_decode_usage(row.usage),
        fingerprints=parts and evolve(parts, incomplete=setup.incomplete),
        id=row.id,
        _added=row.added,
    )


def _decode_verdict(mark: str, data: object, check: CheckRow) -> Verdict:
    note = from_data({"usage": data} if isinstance(data, list) else data, NoteRow, exact=True)
    if mark.lower() not in _MARKS:
        raise ValueError(f'"{mark}" is not among the marks')
    return Verdict(
        _MARKS[mark.lower()],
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


# Runs of queries


def _fingerprint_pattern(run: TriggerRun, result: TriggerResult) -> str | None:
    return run.fingerprint and run.fingerprint.replace(short_digest(result.query), "*")


def common_pattern(result: TriggerResult) -> str | None:
    runs = (*result.attempts, *result.retries)
    return _fingerprint_pattern(runs[0], result) if runs and all(run.fingerprint for run in runs) else None


def encode_run(run: TriggerRun, result: TriggerResult, shared: str | None) -> list[object]:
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
    return as_list(others, _RUN_COLUMNS)


def decode_run(data: object, query: Query, shared: str | None) -> TriggerRun:
    named = as_mapping(data, _RUN_COLUMNS, "a query's run")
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


# Parts of both


def as_list(named: dict[str, object], columns: Sequence[str]) -> list[object]:
    first = [named.pop(name) for name in columns]
    return [*first, named] if named else first


def as_mapping(data: object, columns: Sequence[str], what: str) -> dict[str, Any]:
    """Read a list of the `columns`, which may end in a map of further fields."""
    if not (isinstance(data, list) and [type(more) for more in data[len(columns) :]] in ([], [dict])):
        raise ValueError(f"{data!r} is not {what}")
    return {**(data[-1] if len(data) > len(columns) else {}), **dict(zip(columns, data, strict=False))}


def _encode_usage(usage: Usage | None) -> Spent | None:
    if usage is None:
        return None
    figures = usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.cost
    return *(_rounded(figure, 8) for figure in figures), *([1] if usage.partial else [])


def _decode_usage(spent: Spent | None) -> Usage | None:
    if spent is None:
        return None
    if len(spent) not in (4, 5):
        raise ValueError(f"{list(spent)} is not three counts of tokens and a cost")
    read, cached, written = (None if count is None else int(count) for count in spent[:3])
    return Usage(input_tokens=read, cached_tokens=cached, output_tokens=written, cost=spent[3], partial=len(spent) == 5)


def _rounded(value: float | None, digits: int = DIGITS) -> float | None:
    return None if value is None or not math.isfinite(value) else round(float(value), digits)
