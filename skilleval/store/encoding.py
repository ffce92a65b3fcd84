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
from skilleval.fingerprints.files import short_digest
from skilleval.store import schema
from skilleval.store.codec import to_data
from skilleval.store.ledger import DIGITS, CaseEntry, Ledger, spelled

_LETTERS = {status: letter for letter, status in schema.MARKS.items()}


def encode(ledger: Ledger) -> dict[str, Any]:
    tables = _Tables()
    queries: dict[str, schema.QueryRow] = {}
    cases: dict[str, dict[str, CaseEntry]] = {}
    triggers: dict[str, dict[str, TriggerResult]] = {}
    for (model, id), entry in sorted(ledger.cases.items()):
        cases.setdefault(model, {})[id] = entry
    for (model, query), result in sorted(ledger.triggers.items()):
        words = re.sub(r"\W+", " ", query.query).strip()[:16].strip()
        listed = schema.QueryRow(query.query, query.should_trigger, query.skill, query in ledger.coded)
        triggers.setdefault(model, {})[_key(queries, listed, f"{words} ", 4, tuple(query))] = result
    models = {model: _model(cases.get(model, {}), triggers.get(model, {}), tables) for model in {**cases, **triggers}}
    document = schema.Document(
        schema.FORMAT, schema.VERSION, ledger.suite, models, tables.checks, tables.setups, queries, ledger.findings
    )
    data: dict[str, Any] = _tidy(to_data(document))
    return data


class _Tables:
    """What many trials have in common is written once, and they name it by its key."""

    def __init__(self) -> None:
        self.checks: dict[str, schema.CheckRow] = {}
        self.setups: dict[str, schema.SetupRow] = {}

    def setup(self, trial: Trial) -> str:
        starred = spelled(trial.fingerprints and evolve(trial.fingerprints, agent="*"))
        meaning = starred, trial.skills, tuple(map(self._check, trial.verdicts))
        return _key(self.setups, schema.SetupRow(*meaning), "", 6, meaning)

    def _check(self, verdict: Verdict) -> str:
        meaning = verdict.text, round(float(verdict.weight), DIGITS), verdict.required, verdict.in_lift, verdict.turn
        return _key(self.checks, schema.CheckRow(*meaning), "", 6, meaning)


def _key(table: dict[str, Any], row: object, prefix: str, length: int, meaning: object) -> str:
    """Enter a row under a short key that follows from its meaning, so that no key moves when another is added."""
    key = prefix + short_digest(ascii(meaning))[:length]
    while table.setdefault(key, row) != row:
        key += "+"
    return key


def _model(cases: dict[str, CaseEntry], triggers: dict[str, TriggerResult], tables: _Tables) -> schema.ModelRow:
    agents = Counter(
        _agent(trial) for entry in cases.values() for _, arm in sorted(entry.arms.items()) for trial in arm
    )
    agent = agents.most_common(1)[0][0] if agents else schema.AgentRow()
    rows = {}
    for id, entry in cases.items():
        arms = {
            arm: evolve(_arm(trials, agent, tables), outdated=arm in entry.outdated)
            for arm, trials in entry.arms.items()
        }
        rows[id] = schema.CaseRow(arms.get("skill"), arms.get("baseline"), entry.policy, entry.rubric, entry.coded)
    found = Counter(_shared(result) for result in triggers.values() if result.attempts)
    usual = None if None in found or not found else found.most_common(1)[0][0]
    return schema.ModelRow(usual, agent, rows, {key: _trigger(result, usual) for key, result in triggers.items()})


def _agent(trial: Trial) -> schema.AgentRow:
    fingerprint = trial.fingerprints.agent if trial.fingerprints else ""
    agent = next((reply.agent for reply in trial.replies if reply.agent), None)
    return schema.AgentRow(fingerprint, agent.name, agent.version) if agent else schema.AgentRow(fingerprint)


def _arm(trials: Sequence[Trial], agent: schema.AgentRow, tables: _Tables) -> schema.ArmRow:
    usual = Counter(map(tables.setup, trials)).most_common(1)[0][0]
    return schema.ArmRow(usual, tuple(_trial(trial, usual, agent, tables) for trial in trials))


def _trial(trial: Trial, setup: str, agent: schema.AgentRow, tables: _Tables) -> list[object]:
    row = schema.TrialRow(
        id=trial.id,
        status=trial.status,
        score=_rounded(trial.score),
        marks="".join(_LETTERS[v.status].upper() if v.verified else _LETTERS[v.status] for v in trial.verdicts),
        activated=trial.activated,
        usage=_spent(trial.usage),
        seconds=_rounded(trial.seconds, 2),
        error=trial.error,
        stopped=tuple(reply.stop_reason for reply in trial.replies if reply.stop_reason != "finished"),
        setup=None if (own := tables.setup(trial)) == setup else own,
        agent=None if _agent(trial) == agent else _agent(trial),
    )
    notes = {str(number): note for number, verdict in enumerate(trial.verdicts, 1) if (note := _note(verdict))}
    return _listed({**to_data(row), **notes}, schema.TRIAL_COLUMNS)


def _note(verdict: Verdict) -> object:
    note = to_data(
        schema.NoteRow(
            score=None if (score := _rounded(verdict.score)) == float(verdict.status is Status.PASS) else score,
            evidence=verdict.evidence,
            reason=verdict.reason,
            verified=None if verdict.verified else verdict.verified,
            usage=_spent(verdict.usage),
        )
    )
    return note["usage"] if list(note) == ["usage"] else note


def _listed(named: dict[str, object], columns: Sequence[str]) -> list[object]:
    first = [named.pop(name) for name in columns]
    return [*first, named] if named else first


def _starred(run: TriggerRun, result: TriggerResult) -> str | None:
    return run.fingerprint and run.fingerprint.replace(short_digest(result.query), "*")


def _shared(result: TriggerResult) -> str | None:
    runs = result.attempts
    return _starred(runs[0], result) if runs and all(run.fingerprint for run in runs) else None


def _trigger(result: TriggerResult, usual: str | None) -> list[object]:
    shared = _shared(result)
    row = schema.TriggerRow(result.status, (), result.planned, None if shared == usual else shared, result.void)
    status, *others = _listed(to_data(row), ["status"])
    return [status, *(_run(run, result, shared) for run in result.attempts), *others]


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
    return _listed(others, schema.RUN_COLUMNS)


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
