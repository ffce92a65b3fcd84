"""A ledger as the data of a committed file."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

from attrs import evolve

from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage
from skilleval.core.verdict import Status, Verdict
from skilleval.store import schema
from skilleval.store.codec import to_data
from skilleval.store.ledger import DIGITS, Ledger, spelled
from skilleval.workspace.digests.files import short


def encode(ledger: Ledger) -> dict[str, Any]:
    checks: dict[str, schema.CheckRow] = {}
    queries: dict[str, schema.QueryRow] = {}
    cases: dict[str, dict[str, schema.CaseRow]] = {}
    triggers: dict[str, dict[str, TriggerResult]] = {}
    for (model, id), entry in sorted(ledger.cases.items()):
        arms = {arm: _arm(trials, checks) for arm, trials in entry.arms.items()}
        row = schema.CaseRow(arms.get("skill"), arms.get("baseline"), entry.policy, entry.rubric, entry.coded)
        cases.setdefault(model, {})[id] = row
    for (model, query), result in sorted(ledger.triggers.items()):
        words = re.sub(r"\W+", " ", query.query).strip()[:20].strip()
        listed = schema.QueryRow(query.query, query.should_trigger, query.skill, query in ledger.coded)
        triggers.setdefault(model, {})[_key(queries, listed, f"{words} ", 4, tuple(query))] = result
    models = {model: _model(cases.get(model, {}), triggers.get(model, {})) for model in (*cases, *triggers)}
    document = schema.Document(schema.FORMAT, schema.VERSION, ledger.suite, models, checks, queries, ledger.findings)
    data: dict[str, Any] = _tidy(to_data(document))
    return data


def _key(table: dict[str, Any], row: object, prefix: str, length: int, meaning: object) -> str:
    """Enter a row under a short key that follows from its meaning, so that no key moves when another is added."""
    key = prefix + short(ascii(meaning))[:length]
    while table.setdefault(key, row) != row:
        key += "+"
    return key


def _arm(trials: Sequence[Trial], checks: dict[str, schema.CheckRow]) -> schema.ArmRow:
    first = trials[0]
    shared = first.fingerprints if all(trial.fingerprints for trial in trials) else None
    rows = (
        schema.TrialRow(
            id=trial.id,
            status=trial.status,
            score=_rounded(trial.score),
            verdicts=tuple(_verdict(verdict, checks) for verdict in trial.verdicts),
            activated=trial.activated,
            error=trial.error,
            usage=_spent(trial.usage),
            seconds=_rounded(trial.seconds, 2),
            stopped=tuple(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished"),
            fingerprints=None if trial.fingerprints == shared else spelled(trial.fingerprints),
            skills=None if trial.skills == first.skills else trial.skills,
        )
        for trial in trials
    )
    agent = next((reply.agent for trial in trials for reply in trial.replies if reply.agent), None)
    named = tuple(filter(None, (agent.name, agent.version))) if agent else ()
    return schema.ArmRow(tuple(rows), spelled(shared), first.skills, named)


def _verdict(verdict: Verdict, checks: dict[str, schema.CheckRow]) -> object:
    meaning = verdict.text, round(float(verdict.weight), DIGITS), verdict.required, verdict.in_lift, verdict.turn
    plain = schema.VerdictRow(_key(checks, schema.CheckRow(*meaning), "", 6, meaning))
    row = evolve(
        plain,
        status=verdict.status,
        score=None if (score := _rounded(verdict.score)) == float(verdict.status is Status.PASS) else score,
        evidence=verdict.evidence,
        reason=verdict.reason,
        verified=verdict.verified,
        usage=_spent(verdict.usage),
    )
    return row.check if row == plain else to_data(row)


def _model(cases: dict[str, schema.CaseRow], triggers: dict[str, TriggerResult]) -> schema.ModelRow:
    found = Counter(_shared(result) for result in triggers.values() if result.attempts)
    usual = None if None in found or not found else found.most_common(1)[0][0]
    return schema.ModelRow(usual, cases, {key: _trigger(result, usual) for key, result in triggers.items()})


def _starred(run: TriggerRun, result: TriggerResult) -> str | None:
    return run.fingerprint and run.fingerprint.replace(short(result.query), "*")


def _shared(result: TriggerResult) -> str | None:
    runs = result.attempts
    return _starred(runs[0], result) if runs and all(run.fingerprint for run in runs) else None


def _trigger(result: TriggerResult, usual: str | None) -> schema.TriggerRow:
    shared = _shared(result)
    runs = tuple(_run(run, result, shared) for run in result.attempts)
    return schema.TriggerRow(result.status, runs, result.planned, None if shared == usual else shared, result.void)


def _run(run: TriggerRun, result: TriggerResult, shared: str | None) -> list[object]:
    row = schema.RunRow(
        run.id,
        run.activated,
        _spent(run.usage),
        _rounded(run.seconds, 1),
        explicit=run.explicit,
        denied=run.denied,
        unknown=run.unknown,
        reported=run.reported,
        stopped_for=None if run.stopped_for == tuple(sorted(run.activated)) else run.stopped_for,
        error=run.error,
        fingerprint=None if (own := _starred(run, result)) == shared else own,
    )
    others = to_data(row)
    if (turn := run.activated.get(result.skill) or 0) or not run.activated:
        others["activated"] = turn if len(run.activated) <= 1 else others["activated"]
    first = [others.pop(name) for name in ("id", "activated", "usage", "seconds")]
    return [*first, others] if others else first


def _spent(usage: Usage | None) -> schema.Spent | None:
    if usage is None:
        return None
    figures = usage.input_tokens, usage.cached_tokens, usage.output_tokens, usage.cost
    return *(_rounded(figure, 8) for figure in figures), *([1] if usage.partial else [])


def _rounded(value: float | None, digits: int = DIGITS) -> float | None:
    return None if value is None or not math.isfinite(value) else round(float(value), digits)


def _tidy(data: Any) -> Any:
    """With sorted keys, and whole numbers written as such."""
    if isinstance(data, dict):
        return {key: _tidy(data[key]) for key in sorted(data)}
    if isinstance(data, list | tuple):
        return [_tidy(item) for item in data]
    if isinstance(data, Status):
        return data.value
    return int(data) if isinstance(data, float) and data.is_integer() else data
