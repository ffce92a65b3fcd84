"""The history: a SQLite file with every run, its trials and their files. docs/store.md describes its tables.

A trial or a query's run is stored once, as a record, however many runs reuse it.
"""

import contextlib
import functools
import json
import os
import shutil
import sqlite3
import tempfile
import zlib
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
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

VERSION = 2  # The tables are those of version 1. The records have more fields, which 0.1.0 would pass over.

_APPLICATION = 0x534B4556  # "SKEV"
_BUSY_TIMEOUT = 120  # seconds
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
def sqlite_errors(paths: StorePaths) -> Iterator[None]:
    """Turn SQLite's errors into `StoreError`."""
    try:
        yield
    except sqlite3.Error as error:
        damaged = getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
        hint = "Move it away: the committed results don't need it." if damaged else "Check the disk and permissions."
        raise StoreError(f"{paths.database} can't be used: {error}. {hint}") from None


def open_to_write(paths: StorePaths) -> sqlite3.Connection:
    """Open the history, and create it if needed. Any thread may use the connection, one at a time."""
    paths.make()
    with sqlite_errors(paths), paths.locked(), contextlib.ExitStack() as stack:
        connection = stack.enter_context(contextlib.closing(_connect(paths)))
        if not _is_set_up(connection, paths):
            connection.execute("PRAGMA journal_mode = WAL")
            connection.executescript(_SCHEMA)
        elif connection.execute("PRAGMA user_version").fetchone()[0] < VERSION:
            connection.execute(f"PRAGMA user_version = {VERSION}")
        connection.execute("PRAGMA synchronous = NORMAL")
        stack.pop_all()
        return connection


@contextlib.contextmanager
def open_to_read(paths: StorePaths) -> Iterator[sqlite3.Connection]:
    """Open one consistent view of the history. If there is none, the view is empty and nothing is created."""
    with sqlite_errors(paths), contextlib.ExitStack() as stack:
        connection = _connect_to_read(paths, stack) if os.path.exists(paths.database) else None
        if connection is None or not _is_set_up(connection, paths):
            connection = stack.enter_context(contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)))
            connection.executescript(_SCHEMA)
        connection.execute("BEGIN")
        yield connection


@contextlib.contextmanager
def transaction(connection: sqlite3.Connection, paths: StorePaths) -> Iterator[None]:
    with sqlite_errors(paths), connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def _connect(paths: StorePaths) -> sqlite3.Connection:
    return sqlite3.connect(paths.database, timeout=_BUSY_TIMEOUT, isolation_level=None, check_same_thread=False)


def _connect_to_read(paths: StorePaths, stack: contextlib.ExitStack) -> sqlite3.Connection:
    """Connect until `stack` closes. SQLite writes beside a database even to read it, so a read-only one needs care."""
    if os.access(paths.local, os.W_OK) and os.access(paths.database, os.W_OK):
        return stack.enter_context(contextlib.closing(_connect(paths)))
    address, log = f"{paths.database.as_uri()}?immutable=1", Path(f"{paths.database}-wal")
    if os.path.exists(log) and log.stat().st_size:  # It has the latest trials, and can only be read from a copy.
        copy = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="skilleval-")), paths.database.name)
        try:
            shutil.copyfile(paths.database, copy)
            shutil.copyfile(log, f"{copy}-wal")
        except OSError as error:
            raise StoreError(f"{paths.database} can't be read: {error}. Check the disk and permissions.") from None
        address = copy.as_uri()
    return stack.enter_context(contextlib.closing(sqlite3.connect(address, uri=True, isolation_level=None)))


def _is_set_up(connection: sqlite3.Connection, paths: StorePaths) -> bool:
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != _APPLICATION:
        raise StoreError(f"{paths.database} was not written by skilleval. Move it away.")
    if version > VERSION:
        raise StoreError(f"{paths.database} has version {version}, which is newer than {VERSION}. Update skilleval.")
    return bool(tables)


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


def _signature_key(slot: Slot, record: Trial | TriggerRun) -> str:
    return _hashed(*slot, signature(record))


def _hashed(*parts: str) -> str:
    return bytes_digest(json.dumps(parts).encode())[:32]


def _is_whole(record: Trial | TriggerRun) -> bool:
    """Whether a record has more than the summary that a committed file holds."""
    if isinstance(record, TriggerRun):
        return record.reply is not None or bool(record.log)
    return record.changes is not None or bool(record.log) or any(r.text or r.tool_calls for r in record.replies)


def put_record(connection: sqlite3.Connection, slot: Slot, record: Trial | TriggerRun) -> str:
    """Store a record with its files unless it is there already, and return its key."""
    key, whole = record_key(slot, record), _is_whole(record)
    existing = connection.execute("SELECT whole FROM records WHERE key = ?", (key,)).fetchone()
    if existing and existing[0] >= whole:
        return key
    data = to_data(record)
    data.pop("reused", None)
    row = key, _signature_key(slot, record), whole, json.dumps(data, separators=(",", ":"))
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
    """Reads records from an open history."""

    connection: sqlite3.Connection
    paths: StorePaths

    def parse(self, text: str, kind: type[Record]) -> Record:
        try:
            record = from_data(json.loads(text), kind)
        except ValueError as error:
            raise StoreError(f"{self.paths.database} has a damaged record: {error}. Move the file away.") from None
        if isinstance(record, Trial) and record.changes:
            return evolve(record, changes=self._with_content(record.changes))
        return record

    def whole(self, slot: Slot, summary: Record) -> Record | None:
        """Find the whole record of a summary, with its conversation and files."""
        query = "SELECT data FROM records WHERE key = ? AND whole"
        row = self.connection.execute(query, (record_key(slot, summary),)).fetchone()
        return self.parse(row[0], type(summary)) if row else None

    def alike(self, slot: Slot, summary: Record) -> Iterator[Record]:
        """Find the whole records with the same fingerprints, status and score, the latest first."""
        query = "SELECT data FROM records WHERE alike = ? AND whole ORDER BY rowid DESC"
        return (
            self.parse(data, type(summary))
            for (data,) in self.connection.execute(query, (_signature_key(slot, summary),))
        )

    def _with_content(self, changes: Changes) -> Changes:
        files = (evolve(f, content=_StoredContent(self.paths, f.digest)) if f.digest else f for f in changes.files)
        earlier = tuple(state and self._with_content(state) for state in changes.earlier)
        return evolve(changes, files=tuple(files), earlier=earlier)


class _StoredContent:
    """Reads a changed file's content when it is called. Pickling takes the content along, for a remote worker."""

    __slots__ = ("_content", "_digest", "_paths")

    def __init__(self, paths: StorePaths, digest: str, content: bytes | None = None) -> None:
        self._paths, self._digest, self._content = paths, digest, content

    def __call__(self) -> bytes | None:
        if self._content is not None:
            return self._content
        with open_to_read(self._paths) as connection:
            row = connection.execute("SELECT data FROM contents WHERE digest = ?", (self._digest,)).fetchone()
        try:
            return zlib.decompress(row[0]) if row else None
        except zlib.error:
            return None

    def __reduce__(self) -> tuple[object, ...]:
        return _StoredContent, (self._paths, self._digest, self())


def read_runs(paths: StorePaths) -> tuple[Run, ...]:
    with open_to_read(paths) as connection:
        running = running_runs(connection, paths)
        return tuple(
            Run(
                id=id,
                state="interrupted" if state == "running" and id not in running else state,
                label=label,
                started=datetime.fromisoformat(started),
                ended=ended and datetime.fromisoformat(ended),
                branch=branch,
                commit=commit,
                summary=from_data(json.loads(summary), RunSummary) if summary else summarize_run(connection, id),
                load=functools.partial(results_of, paths, id),
            )
            for id, state, label, started, ended, branch, commit, summary in connection.execute(
                "SELECT id, state, label, started, ended, branch, revision, summary FROM runs ORDER BY started, id"
            )
        )


def running_runs(connection: sqlite3.Connection, paths: StorePaths) -> set[str]:
    """The ids of the runs that still go on. Each holds a lock, which the system frees however its process ends."""
    unended = connection.execute("SELECT id FROM runs WHERE state = 'running'")
    return {id for (id,) in unended if _is_locked(paths, id)}


def _is_locked(paths: StorePaths, run: str) -> bool:
    import filelock

    if not paths.run_lock(run).exists():
        return False
    try:
        with filelock.FileLock(paths.run_lock(run), timeout=0):
            return False
    except OSError as error:
        return isinstance(error, filelock.Timeout)


def summarize_run(connection: sqlite3.Connection, run: str) -> RunSummary:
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


def results_of(paths: StorePaths, run: str) -> Results:
    """Read the results of one run."""
    with open_to_read(paths) as connection:
        found = connection.execute("SELECT findings FROM runs WHERE id = ?", (run,)).fetchone()
        if found is None:
            raise StoreError(f"The run {run} is no longer in {paths.root}. It has been pruned.")
        reader = Reader(connection, paths)
        trials: dict[tuple[str, ...], list[Trial]] = {}
        attempts: dict[tuple[str, ...], list[TriggerRun]] = {}
        for suite, model, arm, item, reused, data in connection.execute(
            "SELECT suite, model, arm, item, reused, data FROM members JOIN records ON key = record "
            "WHERE run = ? ORDER BY members.rowid",
            (run,),
        ):
            if arm == "trigger":
                attempt = evolve(reader.parse(data, TriggerRun), reused=bool(reused))
                attempts.setdefault((suite, model, item, "retry" if attempt.retry else arm), []).append(attempt)
            else:
                trial = evolve(reader.parse(data, Trial), reused=bool(reused))
                trials.setdefault((suite, model, item, "retry" if trial.retry else arm), []).append(trial)
        cases, triggers = [], []
        query = "SELECT suite, model, item, kind, data FROM items WHERE run = ? ORDER BY rowid"
        for *key, kind, data in connection.execute(query, (run,)):
            if kind == "trigger":
                runs, again = (attempts.get((*key, arm), ()) for arm in ("trigger", "retry"))
                triggers.append(evolve(from_data(json.loads(data), TriggerResult), attempts=runs, retries=again))
            else:
                skill, baseline, retries = (tuple(trials.get((*key, a), ())) for a in ("skill", "baseline", "retry"))
                case = from_data(json.loads(data), CaseResult)
                cases.append(evolve(case, trials=skill, baseline=baseline, retries=retries))
    findings = [(suite, from_data(data, Finding)) for suite, data in json.loads(found[0] or "[]")]
    return Results(
        cases=tuple(cases),
        triggers=tuple(triggers),
        findings=tuple(dict.fromkeys(finding for _, finding in findings)),
        origins=tuple((suite, finding) for suite, finding in findings if suite is not None),
    )
