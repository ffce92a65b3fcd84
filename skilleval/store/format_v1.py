"""Reading version 1 of the committed file, which release 0.1.0 wrote. docs/store.md describes it.

Its entries refer to shared tables, and git may merge an entry from one branch with the tables from another. Such an
entry is read as outdated.
"""

from collections.abc import Mapping
from typing import Any

from attrs import field, frozen

from skilleval.core.case import Policy
from skilleval.core.finding import Finding
from skilleval.core.trial import ARMS, Arm, Trial
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status
from skilleval.store.codec import from_data
from skilleval.store.entries import CaseEntry, Query, SuiteResults
from skilleval.store.rows import AgentRow, CheckRow, Setup, decode_run, decode_trial, read_trial_row


@frozen
class SetupRow:
    """What the trials of an arm have in common on all models. In `fingerprints`, `*` stands for the agent's."""

    fingerprints: str | None = None
    skills: tuple[str, ...] = ()
    checks: tuple[str, ...] = ()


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


def decode(data: object) -> SuiteResults:
    """Convert the data of a file to a suite's results. Whatever doesn't fit raises `ValueError`."""
    document = from_data(data, Document, exact=True)
    stored = SuiteResults(document.suite, findings=document.findings)
    for model, rows in document.models.items():
        for id, case in rows.cases.items():
            written = {arm: row for arm in ARMS if (row := case.arm(arm)) and row.trials}
            arms = {
                arm: tuple(_decode_trial(trial, row.setup, document, id, model, arm) for trial in row.trials)
                for arm, row in written.items()
            }
            outdated = (arm for arm, row in written.items() if row.outdated or not _setup(row.setup, document))
            stored.cases[model, id] = CaseEntry(arms, case.policy, case.rubric, case.coded, frozenset(outdated))
        for key, trigger in ((key, _decode_trigger(each)) for key, each in rows.triggers.items()):
            if not (query_row := document.queries.get(key)):  # Another branch has deleted the query.
                continue
            query = Query(query_row.skill, query_row.query, query_row.should_trigger)
            stored.coded.update([query] if query_row.coded else [])
            stored.triggers[model, query] = TriggerResult(
                suite=document.suite,
                model=model,
                **query._asdict(),
                attempts=[decode_run(run, query, trigger.fingerprint or rows.fingerprint) for run in trigger.runs],
                planned=trigger.planned,
                void=trigger.void,
            )
    return stored


def _setup(key: object, document: Document) -> Setup | None:
    row = document.setups.get(str(key))
    if row is None or not all(check in document.checks for check in row.checks):
        return None
    return Setup(row.fingerprints, row.skills, tuple(document.checks[check] for check in row.checks))


def _decode_trial(data: object, usual: str, document: Document, id: str, model: str, arm: Arm) -> Trial:
    row, notes = read_trial_row(data)
    setup = _setup(row.setup or usual, document) or Setup(None, (), (CheckRow(""),) * len(row.marks))
    return decode_trial(row, notes, setup, document.models[model].agent, id=id, model=model, arm=arm)


def _decode_trigger(data: object) -> TriggerRow:
    if not (isinstance(data, list) and data):
        raise ValueError(f"{data!r} is not a query's result")
    runs, others = (data[1:-1], data[-1]) if isinstance(data[-1], dict) else (data[1:], {})
    return from_data({**others, "status": data[0], "runs": runs}, TriggerRow, exact=True)
