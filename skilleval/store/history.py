"""Reading runs from the history."""

import contextlib
import functools
import json
import sqlite3
import zlib
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from statistics import fmean
from typing import Literal, NamedTuple, Self

from attrs import evolve, frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import StoreError
from skilleval.core.finding import Finding
from skilleval.core.results import Results
from skilleval.core.run import Run, RunSummary
from skilleval.core.text import encodable
from skilleval.core.trial import Changes, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.usage import Usage, total
from skilleval.fingerprints.files import bytes_digest
from skilleval.store.codec import from_data, to_data
from skilleval.store.entries import Query, Record, run_id, signature
from skilleval.store.paths import StorePaths

# MERGED FROM store.database: The history's SQLite file. docs/store.md describes its tables.


VERSION = 1

_APPLICATION = 0x534B4556  # "SKEV"
_PATIENCE = 120  # seconds
_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE runs (
    id TEXT PRIMARY KEY, state TEXT NOT NULL, label TEXT, started TEXT NOT NULL, ended TEXT,
    branch TEXT, revision TEXT, summary TEXT, findings TEXT
);
CREATE TABLE items (
    run TEXT, suite TEXT, model TEXT, kind TEXT, item TEXT, data TEXT NOT NULL,
    PRIMARY KEY (run, suite, model, kind, item)
);
CREATE TABLE members (
    run TEXT, suite TEXT, model TEXT, arm TEXT, item TEXT, id TEXT, record TEXT NOT NULL,
    reused INTEGER NOT NULL, pending INTEGER NOT NULL, status TEXT, score REAL, usage TEXT,
    PRIMARY KEY (run, suite, model, arm, item, id)
);
CREATE INDEX members_by_record ON members (record);
CREATE INDEX pending_members ON members (suite, model, arm, item) WHERE pending;
CREATE TABLE records (key TEXT PRIMARY KEY, alike TEXT NOT NULL, whole INTEGER NOT NULL, data TEXT NOT NULL);
CREATE INDEX records_alike ON records (alike);
CREATE TABLE files (record TEXT, digest TEXT, PRIMARY KEY (record, digest)) WITHOUT ROWID;
CREATE TABLE contents (digest TEXT PRIMARY KEY, data BLOB NOT NULL);
PRAGMA application_id = {_APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""


@contextlib.contextmanager
def sqlite_errors(places: StorePaths) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        damaged = getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
        cure = "Move it away: the committed results don't need it." if damaged else "Check the disk and permissions."
        raise StoreError(f"{places.database} can't be used: {error}. {cure}") from None


def open_to_write(places: StorePaths) -> sqlite3.Connection:
    """Any thread may use the connection, one at a time."""
    places.make()
    with sqlite_errors(places), places.locked(), contextlib.ExitStack() as stack:
        connection = stack.enter_context(contextlib.closing(_connect(places)))
        if not _is_set_up(connection, places):
            connection.execute("PRAGMA journal_mode = WAL")
            connection.executescript(_SCHEMA)
        connection.execute("PRAGMA synchronous = NORMAL")
        stack.pop_all()
        return connection


@contextlib.contextmanager
def open_to_read(places: StorePaths) -> Iterator[sqlite3.Connection]:
    """One consistent view. Where there is no history it is that of an empty one, and nothing is made."""
    with sqlite_errors(places), contextlib.ExitStack() as stack:
        connection = stack.enter_context(contextlib.closing(_connect(places))) if places.database.exists() else None
        if connection is None or not _is_set_up(connection, places):
            connection = stack.enter_context(contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)))
            connection.executescript(_SCHEMA)
        connection.execute("BEGIN")
        yield connection


@contextlib.contextmanager
def transaction(connection: sqlite3.Connection, places: StorePaths) -> Iterator[None]:
    with sqlite_errors(places), connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def _connect(places: StorePaths) -> sqlite3.Connection:
    return sqlite3.connect(places.database, timeout=_PATIENCE, isolation_level=None, check_same_thread=False)


def _is_set_up(connection: sqlite3.Connection, places: StorePaths) -> bool:
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != _APPLICATION:
        raise StoreError(f"{places.database} was not written by skilleval. Move it away.")
    if version > VERSION:
        raise StoreError(f"{places.database} has version {version}, which is newer than {VERSION}. Update skilleval.")
    return bool(tables)


# MERGED FROM store.records: Trials and runs of queries in the history, each stored once however many runs reuse it.


class Slot(NamedTuple):
    """What a record is a result of. `item` is a case's id, or a query as a JSON list."""

    suite: str
    model: str
    arm: Literal["skill", "baseline", "trigger"]
    item: str

    @classmethod
    def of_trial(cls, suite: str, trial: Trial) -> Self:
        return cls(encodable(suite), encodable(trial.model), trial.arm, encodable(trial.case_id))

    @classmethod
    def of_trigger(cls, result: TriggerResult) -> Self:
        return cls(encodable(result.suite), encodable(result.model), "trigger", json.dumps(Query.of(result)))


def record_key(slot: Slot, record: Trial | TriggerRun) -> str:
    return _hashed(*slot, signature(record), run_id(record))


def _alike(slot: Slot, record: Trial | TriggerRun) -> str:
    return _hashed(*slot, signature(record))


def _hashed(*parts: str) -> str:
    return bytes_digest(json.dumps(parts).encode())[:32]


def is_whole(record: Trial | TriggerRun) -> bool:
    """Whether it has more than a committed file keeps."""
    if isinstance(record, TriggerRun):
        return record.reply is not None or bool(record.log)
    return record.changes is not None or bool(record.log) or any(r.text or r.tool_calls for r in record.replies)


def put_record(connection: sqlite3.Connection, slot: Slot, record: Trial | TriggerRun) -> str:
    """Store it with its files unless it is there, and return its key."""
    key, whole = record_key(slot, record), is_whole(record)
    known = connection.execute("SELECT whole FROM records WHERE key = ?", (key,)).fetchone()
    if known and known[0] >= whole:
        return key
    data = to_data(record)
    data.pop("reused", None)
    row = key, _alike(slot, record), whole, json.dumps(data, separators=(",", ":"))
    connection.execute("INSERT OR REPLACE INTO records VALUES (?, ?, ?, ?)", row)
    changes = record.changes if isinstance(record, Trial) else None
    for state in (changes, *filter(None, changes.earlier)) if changes else ():
        for file in (file for file in state.files if file.digest):
            connection.execute("INSERT OR IGNORE INTO files VALUES (?, ?)", (key, file.digest))
            stored = connection.execute("SELECT 1 FROM contents WHERE digest = ?", (file.digest,)).fetchone()
            if not stored and (content := file.read()) is not None:
                connection.execute("INSERT INTO contents VALUES (?, ?)", (file.digest, zlib.compress(content, 1)))
    return key


@frozen
class Reader:
    connection: sqlite3.Connection
    places: StorePaths

    def parse(self, text: str, kind: type[Record]) -> Record:
        try:
            record = from_data(json.loads(text), kind)
        except ValueError as error:
            raise StoreError(f"{self.places.database} has a damaged record: {error}. Move the file away.") from None
        if isinstance(record, Trial) and record.changes:
            return evolve(record, changes=self._with_content(record.changes))
        return record

    def whole(self, slot: Slot, brief: Record) -> Record | None:
        """The same run as `brief`, with its conversation and files."""
        query = "SELECT data FROM records WHERE key = ? AND whole"
        row = self.connection.execute(query, (record_key(slot, brief),)).fetchone()
        return self.parse(row[0], type(brief)) if row else None

    def alike(self, slot: Slot, brief: Record) -> Iterator[Record]:
        """Runs with the same fingerprints, status and score, the latest first."""
        query = "SELECT data FROM records WHERE alike = ? AND whole ORDER BY rowid DESC"
        return (self.parse(data, type(brief)) for (data,) in self.connection.execute(query, (_alike(slot, brief),)))

    def _with_content(self, changes: Changes) -> Changes:
        files = (evolve(f, content=_Stored(self.places, f.digest)) if f.digest else f for f in changes.files)
        earlier = tuple(state and self._with_content(state) for state in changes.earlier)
        return evolve(changes, files=tuple(files), earlier=earlier)


class _Stored:
    """Call it for a file's content. Pickling takes the content along, for a worker that can't see the store."""

    __slots__ = ("_carried", "_digest", "_places")

    def __init__(self, places: StorePaths, digest: str, carried: bytes | None = None) -> None:
        self._places, self._digest, self._carried = places, digest, carried

    def __call__(self) -> bytes | None:
        if self._carried is not None:
            return self._carried
        with open_to_read(self._places) as connection:
            row = connection.execute("SELECT data FROM contents WHERE digest = ?", (self._digest,)).fetchone()
        try:
            return zlib.decompress(row[0]) if row else None
        except zlib.error:
            return None

    def __reduce__(self) -> tuple[object, ...]:
        return _Stored, (self._places, self._digest, self())


def read_runs(places: StorePaths) -> tuple[Run, ...]:
    with open_to_read(places) as connection:
        alive = live_runs(connection, places)
        return tuple(
            Run(
                id=id,
                state="interrupted" if state == "running" and id not in alive else state,
                label=label,
                started=datetime.fromisoformat(started),
                ended=ended and datetime.fromisoformat(ended),
                branch=branch,
                commit=commit,
                summary=from_data(json.loads(summary), RunSummary) if summary else summarise(connection, id),
                load=functools.partial(results_of, places, id),
            )
            for id, state, label, started, ended, branch, commit, summary in connection.execute(
                "SELECT id, state, label, started, ended, branch, revision, summary FROM runs ORDER BY started, id"
            )
        )


def live_runs(connection: sqlite3.Connection, places: StorePaths) -> set[str]:
    """A run holds a lock while it lasts, and the system frees that however its process ends."""
    unended = connection.execute("SELECT id FROM runs WHERE state = 'running'")
    return {id for (id,) in unended if _is_held(places, id)}


def _is_held(places: StorePaths, run: str) -> bool:
    import filelock

    if not places.run_lock(run).exists():
        return False
    try:
        with filelock.FileLock(places.run_lock(run), timeout=0):
            return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)


def summarise(connection: sqlite3.Connection, run: str) -> RunSummary:
    names = connection.execute("SELECT DISTINCT suite, model FROM items WHERE run = ?", (run,)).fetchall()
    query = "SELECT arm, id, reused, status, score, usage FROM members WHERE run = ?"
    # Suites that share a query share its run.
    rows = {
        row[1] if row[0] == "trigger" else number: row for number, row in enumerate(connection.execute(query, (run,)))
    }.values()
    arms = Counter(arm for arm, *_ in rows)
    statuses = Counter(status for arm, _, _, status, _, _ in rows if arm == "skill")
    scores = [score for arm, _, _, _, score, _ in rows if arm == "skill" and score is not None]
    return RunSummary(
        suites=tuple(sorted({suite for suite, _ in names})),
        models=tuple(sorted({model for _, model in names})),
        passed=statuses["pass"],
        failed=statuses["fail"],
        skipped=statuses["skip"],
        errors=statuses["error"],
        score=fmean(scores) if scores else None,
        trials=arms["skill"] + arms["baseline"],
        trigger_runs=arms["trigger"],
        reused=sum(reused for _, _, reused, *_ in rows),
        usage=total(from_data(json.loads(usage), Usage) for _, _, reused, _, _, usage in rows if usage and not reused),
    )


def results_of(places: StorePaths, run: str) -> Results:
    with open_to_read(places) as connection:
        found = connection.execute("SELECT findings FROM runs WHERE id = ?", (run,)).fetchone()
        if found is None:
            raise StoreError(f"The run {run} is no longer in {places.root}. It has been pruned.")
        reader = Reader(connection, places)
        trials: dict[tuple[str, ...], list[Trial]] = {}
        attempts: dict[tuple[str, ...], list[TriggerRun]] = {}
        for suite, model, arm, item, reused, data in connection.execute(
            "SELECT suite, model, arm, item, reused, data FROM members JOIN records ON key = record "
            "WHERE run = ? ORDER BY members.rowid",
            (run,),
        ):
            if arm == "trigger":
                attempt = evolve(reader.parse(data, TriggerRun), reused=bool(reused))
                attempts.setdefault((suite, model, item), []).append(attempt)
            else:
                trial = evolve(reader.parse(data, Trial), reused=bool(reused))
                trials.setdefault((suite, model, item, arm), []).append(trial)
        cases, triggers = [], []
        query = "SELECT suite, model, item, kind, data FROM items WHERE run = ? ORDER BY rowid"
        for *key, kind, data in connection.execute(query, (run,)):
            if kind == "trigger":
                triggers.append(evolve(from_data(json.loads(data), TriggerResult), attempts=attempts.get((*key,), ())))
            else:
                skill, baseline = (tuple(trials.get((*key, arm), ())) for arm in ("skill", "baseline"))
                cases.append(evolve(from_data(json.loads(data), CaseResult), trials=skill, baseline=baseline))
    findings = [(suite, from_data(data, Finding)) for suite, data in json.loads(found[0] or "[]")]
    return Results(
        cases=tuple(cases),
        triggers=tuple(triggers),
        findings=tuple(dict.fromkeys(finding for _, finding in findings)),
        origins=tuple((suite, finding) for suite, finding in findings if suite is not None),
    )
