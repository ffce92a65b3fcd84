"""The data of a committed file as a ledger. Whatever doesn't fit raises `ValueError`."""

from collections.abc import Mapping
from typing import Any, TypeVar

from skilleval.core.conversation import Agent
from skilleval.core.scoring import weighted_score
from skilleval.core.trial import Arm, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage
from skilleval.core.verdict import Verdict
from skilleval.store import schema
from skilleval.store.brief import stand_ins
from skilleval.store.codec import from_data
from skilleval.store.ledger import DIGITS, CaseEntry, Ledger, Query, parsed
from skilleval.workspace.digests.files import short

_Row = TypeVar("_Row")
ARMS: tuple[Arm, ...] = ("skill", "baseline")


def decode(data: object) -> Ledger:
    document = from_data(data, schema.Document, exact=True)
    ledger = Ledger(document.suite, findings=document.findings)
    for model, rows in document.models.items():
        for id, case in rows.cases.items():
            arms = {
                arm: tuple(_trial(trial, row, document, id, model, arm) for trial in row.trials)
                for arm in ARMS
                if (row := case.arm(arm)) and row.trials
            }
            ledger.cases[model, id] = CaseEntry(arms, case.policy, case.rubric, case.coded)
        for key, trigger in rows.triggers.items():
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


def _trial(row: schema.TrialRow, of: schema.ArmRow, document: schema.Document, id: str, model: str, arm: Arm) -> Trial:
    verdicts = tuple(_verdict(verdict, document) for verdict in row.verdicts)
    agent = Agent(*of.agent[:2]) if of.agent else None
    exact = weighted_score(verdicts)
    return Trial(
        case_id=id,
        model=model,
        arm=arm,
        status=row.status,
        score=exact if exact is not None and round(exact, DIGITS) == row.score else row.score,
        verdicts=verdicts,
        replies=stand_ins(row.seconds, row.stopped, agent)
        if row.seconds is not None or row.stopped or (agent and row.status.graded)
        else (),
        skills=of.skills if row.skills is None else row.skills,
        activated=row.activated,
        error=row.error,
        usage=_usage(row.usage),
        fingerprints=parsed(row.fingerprints or of.fingerprints),
        id=row.id,
    )


def _verdict(data: object, document: schema.Document) -> Verdict:
    row = schema.VerdictRow(data) if isinstance(data, str) else from_data(data, schema.VerdictRow, exact=True)
    check = _listed(document.checks, row.check, "checks")
    return Verdict(
        row.status,
        score=row.score,
        text=check.text,
        evidence=row.evidence,
        reason=row.reason,
        verified=row.verified,
        weight=check.weight,
        required=check.required,
        in_lift=check.in_lift,
        turn=check.turn,
        usage=_usage(row.usage),
    )


def _run(data: Any, query: Query, shared: str | None) -> TriggerRun:
    if not (isinstance(data, list) and (len(data) == 4 or (len(data) == 5 and isinstance(data[4], dict)))):
        raise ValueError(f"{data!r} is not a query's run")
    named = dict(zip(("id", "activated", "usage", "seconds"), data, strict=False))
    if type(turn := data[1]) is int:
        named["activated"] = {query.skill: turn} if turn else {}
    row = from_data({**(data[4] if data[4:] else {}), **named}, schema.RunRow, exact=True)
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
        fingerprint=(row.fingerprint or shared or "").replace("*", short(query.query)) or None,
        id=row.id,
    )


def _usage(spent: schema.Spent | None) -> Usage | None:
    if spent is None:
        return None
    if len(spent) not in (4, 5):
        raise ValueError(f"{list(spent)} is not three counts of tokens and a cost")
    read, cached, written = (None if count is None else int(count) for count in spent[:3])
    return Usage(input_tokens=read, cached_tokens=cached, output_tokens=written, cost=spent[3], partial=len(spent) == 5)
