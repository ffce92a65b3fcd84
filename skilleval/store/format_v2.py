"""Version 2 of the committed files: converting a suite's results to and from their data. docs/store.md describes it.

It is made for git. Each model has its own file, and each entry is one line that needs no other to be understood. So
whatever lines a merge leaves, each is a result that one branch really had. The one exception is a query's text, which
all models share: a line whose query has been deleted is passed over.
"""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from attrs import evolve, field, frozen

from skilleval.core.case import Policy
from skilleval.core.finding import Finding
from skilleval.core.trial import ARMS, Arm, Trial
from skilleval.core.trigger_result import TriggerResult, harness_of
from skilleval.core.verdict import Status
from skilleval.fingerprints.files import short_digest
from skilleval.store import rows
from skilleval.store.codec import from_data, to_data
from skilleval.store.entries import CaseEntry, Query, SuiteResults
from skilleval.store.rows import FORMAT, AgentRow, CheckRow, Setup

VERSION = 2
SECTIONS = 16

Data = dict[str, Any]


@frozen
class SuiteFile:
    format: str
    version: int
    suite: str
    findings: tuple[Finding, ...]
    queries: tuple[Any, ...]


@frozen
class ModelFile:
    format: str
    version: int
    suite: str
    model: str
    entries: tuple[Any, ...]


@frozen
class QueryLine:
    key: str
    query: str
    should_trigger: bool
    skill: str
    coded: bool = False


@frozen
class SetupRow:
    """A `Setup`. Its `checks` are positions in the case's own, and are left out where they are all of those."""

    fingerprints: str | None = None
    skills: tuple[str, ...] = ()
    checks: tuple[int, ...] | None = None
    incomplete: tuple[int, ...] = ()


@frozen
class ArmRow(SetupRow):
    trials: tuple[Any, ...] = ()
    outdated: bool = False


@frozen
class CaseLine:
    """Each of the `checks` is a `CheckRow`, or its text alone where that is all."""

    case: str
    skill: ArmRow | None = None
    baseline: ArmRow | None = None
    retries: ArmRow | None = None
    checks: tuple[Any, ...] = ()
    agent: AgentRow = field(factory=AgentRow)
    policy: Policy = "usually"
    rubric: str = ""
    coded: bool = False
    left_behind: bool = False
    awaits_judge: bool = False


@frozen
class TriggerLine:
    """Written as a list of its first five fields, and then a map of any others that are set.

    `status` is for people to read. In `fingerprint`, `*` stands for the query's digest.
    """

    key: str
    status: Status
    runs: tuple[Any, ...]
    fingerprint: str | None
    harness: str | None
    planned: int = 3
    void: str | None = None
    retries: tuple[Any, ...] = ()
    outdated: bool = False


_TRIGGER_COLUMNS = ("key", "status", "runs", "fingerprint", "harness")


def encode(stored: SuiteResults) -> dict[str | None, Data]:
    """The data of each model's file by the model's name, and last that of the suite's own file under `None`."""
    entries: dict[str, list[tuple[str, object]]] = {}
    queries: dict[str, object] = {}
    for (model, id), entry in sorted(stored.cases.items()):
        entries.setdefault(model, []).append((id, _encode_case(id, entry)))
    for (model, query), result in sorted(stored.triggers.items()):
        key = re.sub(r"\W+", " ", query.query).strip()[:16].strip() + " " + _query_digest(query)
        queries[key] = to_data(QueryLine(key, query.query, query.should_trigger, query.skill, query in stored.coded))
        entries.setdefault(model, []).append((key, _encode_trigger(key, result)))
    header = FORMAT, VERSION, stored.suite
    files: dict[str | None, object] = {m: ModelFile(*header, m, _in_sections(own)) for m, own in entries.items()}
    files[None] = SuiteFile(*header, stored.findings, _in_sections(sorted(queries.items())))
    return {name: _normalize(to_data(file)) for name, file in files.items()}


def _query_digest(query: Query) -> str:
    return short_digest(ascii(tuple(query)))[:8]


def _in_sections(lines: Iterable[tuple[str, object]]) -> tuple[object, ...]:
    """Spread lines over numbered sections by their keys.

    Git reports a conflict if two branches add a line at the same place, as they would in one sorted list.
    """
    sections: list[list[object]] = [[number] for number in range(SECTIONS + 1)]
    for key, line in lines:
        sections[sum(map(ord, key)) % SECTIONS].append(line)
    return tuple(line for section in sections for line in section)


def _encode_case(id: str, entry: CaseEntry) -> Data:
    groups: dict[str, Sequence[Trial]] = {arm: entry.arms[arm] for arm in ARMS if arm in entry.arms}
    groups |= {"retries": entry.retries} if entry.retries else {}
    trials = [trial for group in groups.values() for trial in group]
    agent = Counter(map(rows.agent_row, trials)).most_common(1)[0][0] if trials else AgentRow()
    of_trials = [rows.setup_of(trial).checks for trial in trials]
    checks = max(of_trials, key=len, default=())
    checks += tuple(dict.fromkeys(check for own in of_trials for check in own if check not in checks))
    arms = {name: _encode_arm(group, checks, agent, name in entry.outdated) for name, group in groups.items()}
    line = CaseLine(
        id,
        **arms,
        checks=tuple(check.text if check == CheckRow(check.text) else to_data(check) for check in checks),
        agent=agent,
        policy=entry.policy,
        rubric=entry.rubric,
        coded=entry.coded,
        left_behind=entry.left_behind,
        awaits_judge=entry.awaits_judge,
    )
    data: Data = to_data(line)
    return data


def _encode_arm(trials: Sequence[Trial], checks: tuple[CheckRow, ...], agent: AgentRow, outdated: bool) -> ArmRow:
    def row_of(setup: Setup) -> SetupRow:
        positions = None if setup.checks == checks else tuple(map(checks.index, setup.checks))
        return SetupRow(setup.fingerprints, setup.skills, positions, setup.incomplete)

    setups = [row_of(rows.setup_of(trial)) for trial in trials]
    usual = Counter(setups).most_common(1)[0][0]
    written = (
        rows.encode_trial(trial, None if own == usual else to_data(own), agent)
        for trial, own in zip(trials, setups, strict=True)
    )
    return ArmRow(usual.fingerprints, usual.skills, usual.checks, usual.incomplete, tuple(written), outdated)


def _encode_trigger(key: str, result: TriggerResult) -> list[object]:
    shared = rows.common_pattern(result)
    runs, retries = (
        tuple(rows.encode_run(run, result, shared) for run in own) for own in (result.attempts, result.retries)
    )
    line = TriggerLine(
        key, result.status, runs, shared, harness_of(result), result.planned, result.void, retries, result.stale
    )
    return rows.as_list(to_data(line), _TRIGGER_COLUMNS)


def _normalize(data: Any) -> Any:
    """Convert to plain JSON data, with whole numbers written without a fraction."""
    if isinstance(data, dict):
        return {key: _normalize(item) for key, item in data.items()}
    if isinstance(data, list | tuple):
        return [_normalize(item) for item in data]
    if isinstance(data, Status):
        return data.value
    return int(data) if isinstance(data, float) and data.is_integer() else data


def decode_suite(data: object) -> tuple[SuiteResults, dict[str, QueryLine]]:
    """Read a suite's own file: its results, still without entries, and its queries by key. Raises `ValueError`."""
    file = from_data(data, SuiteFile, exact=True)
    lines = [from_data(line, QueryLine, exact=True) for line in file.queries if type(line) is not int]
    for line in lines:  # A search and replace across the repository must not give results to another query.
        if not line.key.endswith(_query_digest(Query(line.skill, line.query, line.should_trigger))):
            raise ValueError(f'the query "{line.key}" has been edited')
    return SuiteResults(file.suite, findings=file.findings), {line.key: line for line in lines}


def decode_model(data: object, queries: Mapping[str, QueryLine]) -> SuiteResults:
    """Read a model's file. If a merge has left an entry twice, the first counts. Raises `ValueError`."""
    file = from_data(data, ModelFile, exact=True)
    stored = SuiteResults(file.suite)
    for written in file.entries:
        if isinstance(written, dict):
            case = from_data(written, CaseLine, exact=True)
            stored.cases.setdefault((file.model, case.case), _decode_case(case, file.model))
        elif type(written) is not int:
            line = from_data(rows.as_mapping(written, _TRIGGER_COLUMNS, "an entry"), TriggerLine, exact=True)
            if text := queries.get(line.key):
                query = Query(text.skill, text.query, text.should_trigger)
                stored.coded.update([query] if text.coded else [])
                stored.triggers.setdefault((file.model, query), _decode_trigger(line, query, file))
    return stored


def _decode_case(line: CaseLine, model: str) -> CaseEntry:
    checks = tuple(CheckRow(c) if isinstance(c, str) else from_data(c, CheckRow, exact=True) for c in line.checks)

    def decode_trial(data: object, usual: SetupRow, arm: Arm) -> Trial:
        row, notes = rows.read_trial_row(data)
        own = usual if row.setup is None else from_data(row.setup, SetupRow, exact=True)
        if not all(0 <= position < len(checks) for position in own.checks or ()):
            raise ValueError(f'the case "{line.case}" has no checks {list(own.checks or ())}')
        used = checks if own.checks is None else tuple(checks[position] for position in own.checks)
        setup = Setup(own.fingerprints, own.skills, used, own.incomplete)
        return rows.decode_trial(row, notes, setup, line.agent, id=line.case, model=model, arm=arm)

    written = {arm: row for arm, row in zip(ARMS, (line.skill, line.baseline), strict=True) if row and row.trials}
    retries = [decode_trial(data, line.retries, "skill") for data in line.retries.trials] if line.retries else []
    return CaseEntry(
        arms={arm: tuple(decode_trial(data, row, arm) for data in row.trials) for arm, row in written.items()},
        policy=line.policy,
        rubric=line.rubric,
        coded=line.coded,
        outdated=frozenset(arm for arm, row in written.items() if row.outdated),
        retries=tuple(evolve(trial, retry=True) for trial in retries),
        left_behind=line.left_behind,
        awaits_judge=line.awaits_judge,
    )


def _decode_trigger(line: TriggerLine, query: Query, file: ModelFile) -> TriggerResult:
    return TriggerResult(
        suite=file.suite,
        model=file.model,
        **query._asdict(),
        attempts=[rows.decode_run(run, query, line.fingerprint) for run in line.runs],
        retries=[evolve(rows.decode_run(run, query, line.fingerprint), retry=True) for run in line.retries],
        planned=line.planned,
        void=line.void,
        stale=line.outdated,
        _harness=line.harness,
    )
