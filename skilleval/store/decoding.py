"""The data of a committed file as a ledger. Whatever doesn't fit raises `ValueError`."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from skilleval.core.conversation import Agent
from skilleval.core.trial import Arm, Trial, weighted_score
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage
from skilleval.core.verdict import Verdict
from skilleval.fingerprints.files import short_digest
from skilleval.store import schema
from skilleval.store.brief import stand_ins
from skilleval.store.codec import from_data
from skilleval.store.ledger import DIGITS, CaseEntry, Ledger, Query, parsed

_Row = TypeVar("_Row")
ARMS: tuple[Arm, ...] = ("skill", "baseline")


def decode(data: object) -> Ledger:
    document = from_data(data, schema.Document, exact=True)
    ledger = Ledger(document.suite, findings=document.findings)
    for model, rows in document.models.items():
        for id, case in rows.cases.items():
            arms = {
                arm: tuple(_trial(trial, row.setup, document, id, model, arm) for trial in row.trials)
                for arm in ARMS
                if (row := case.arm(arm)) and row.trials
            }
            outdated = frozenset(arm for arm in arms if (row := case.arm(arm)) and row.outdated)
            ledger.cases[model, id] = CaseEntry(arms, case.policy, case.rubric, case.coded, outdated)
        for key, written in rows.triggers.items():
            trigger = _trigger(written)
            listed = _listed(document.queries, key, "queries")
            query = Query(listed.skill, listed.query, listed.should_trigger)
            ledger.coded.update([query] if listed.coded else [])
            ledger.triggers[model, query] = TriggerResult(
                suite=document.suite,
                model=model,
                **query._asdict(),
                attempts=[_run(run, query, trigger.fingerprint or rows.fingerprint) for run in trigger.runs],
                planned=trigger.planned,
                void=trigger.void,
            )
    return ledger


def _listed(table: Mapping[str, _Row], key: str, name: str) -> _Row:
    if key not in table:
        raise ValueError(f'"{key}" is not among its "{name}"')
    return table[key]


def _named(data: object, columns: Sequence[str], what: str) -> dict[str, Any]:
    """A list of `columns`, which may end in a map of more."""
    if not (isinstance(data, list) and [type(more) for more in data[len(columns) :]] in ([], [dict])):
        raise ValueError(f"{data!r} is not {what}")
    return {**(data[-1] if len(data) > len(columns) else {}), **dict(zip(columns, data, strict=False))}


def _trial(data: object, usual: str, document: schema.Document, id: str, model: str, arm: Arm) -> Trial:
    named = _named(data, schema.TRIAL_COLUMNS, "a trial")
    notes = {key: named.pop(key) for key in list(named) if str(key).isdecimal()}
    row = from_data(named, schema.TrialRow, exact=True)
    setup, by = _listed(document.setups, row.setup or usual, "setups"), row.agent or document.models[model].agent
    if len(row.marks) != len(setup.checks):
        raise ValueError(f'the trial {row.id} has the marks "{row.marks}" for {len(setup.checks)} checks')
    verdicts = tuple(
        _verdict(mark, notes.pop(str(number), {}), _listed(document.checks, check, "checks"))
        for number, (mark, check) in enumerate(zip(row.marks, setup.checks, strict=True), 1)
    )
    if notes:
        raise ValueError(f"the trial {row.id} has no verdict {next(iter(notes))}")
    agent = None if by.name is None else Agent(by.name, by.version)
    exact = weighted_score(verdicts)
    return Trial(
        case_id=id,
        model=model,
        arm=arm,
        status=row.status,
        score=exact if exact is not None and round(exact, DIGITS) == row.score else row.score,
        verdicts=verdicts,
        replies=stand_ins(row.seconds, row.stopped, agent) if row.seconds is not None or row.stopped or agent else (),
        skills=setup.skills,
        activated=row.activated,
        error=row.error,
        usage=_usage(row.usage),
        fingerprints=parsed(setup.fingerprints and setup.fingerprints.replace("*", by.fingerprint)),
        id=row.id,
    )


def _verdict(mark: str, data: object, check: schema.CheckRow) -> Verdict:
    note = from_data({"usage": data} if isinstance(data, list) else data, schema.NoteRow, exact=True)
    return Verdict(
        _listed(schema.MARKS, mark.lower(), "marks"),
        score=note.score,
        text=check.text,
        evidence=note.evidence,
        reason=note.reason,
        verified=mark.isupper() or note.verified,
        weight=check.weight,
        required=check.required,
        in_lift=check.in_lift,
        turn=check.turn,
        usage=_usage(note.usage),
    )


def _trigger(data: object) -> schema.TriggerRow:
    if not (isinstance(data, list) and data):
        raise ValueError(f"{data!r} is not a query's result")
    runs, others = (data[1:-1], data[-1]) if isinstance(data[-1], dict) else (data[1:], {})
    return from_data({**others, "status": data[0], "runs": runs}, schema.TriggerRow, exact=True)


def _run(data: object, query: Query, shared: str | None) -> TriggerRun:
    named = _named(data, schema.RUN_COLUMNS, "a query's run")
    if type(turn := named.get("activated")) is int:
        named["activated"] = {query.skill: turn} if turn else {}
    row = from_data(named, schema.RunRow, exact=True)
    return TriggerRun(
        activated=dict(sorted(row.activated.items(), key=lambda item: (item[1] or 0, item[0]))),
        explicit=row.explicit,
        denied=row.denied,
        unknown=row.unknown,
        reported=row.reported,
        stopped_for=sorted(row.activated) if row.stopped_for is None else row.stopped_for,
        error=row.error,
        usage=_usage(row.usage),
        seconds=row.seconds,
        fingerprint=(row.fingerprint or shared or "").replace("*", short_digest(query.query)) or None,
        id=row.id,
    )


def _usage(spent: schema.Spent | None) -> Usage | None:
    if spent is None:
        return None
    if len(spent) not in (4, 5):
        raise ValueError(f"{list(spent)} is not three counts of tokens and a cost")
    read, cached, written = (None if count is None else int(count) for count in spent[:3])
    return Usage(input_tokens=read, cached_tokens=cached, output_tokens=written, cost=spent[3], partial=len(spent) == 5)
