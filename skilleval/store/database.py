"""The history's SQLite file. docs/store.md describes its tables."""

import contextlib
import sqlite3
from collections.abc import Iterator

from skilleval.core.errors import StoreError
from skilleval.store.places import Places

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
def explained(places: Places) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        damaged = getattr(error, "sqlite_errorname", "") in ("SQLITE_NOTADB", "SQLITE_CORRUPT")
        cure = "Move it away: the committed results don't need it." if damaged else "Check the disk and permissions."
        raise StoreError(f"{places.database} can't be used: {error}. {cure}") from None


def open_to_write(places: Places) -> sqlite3.Connection:
    """Any thread may use the connection, one at a time."""
    places.make()
    with explained(places), places.locked(), contextlib.ExitStack() as stack:
        connection = stack.enter_context(contextlib.closing(_connect(places)))
        if not _is_set_up(connection, places):
            connection.execute("PRAGMA journal_mode = WAL")
            connection.executescript(_SCHEMA)
        connection.execute("PRAGMA synchronous = NORMAL")
        stack.pop_all()
        return connection


@contextlib.contextmanager
def reading(places: Places) -> Iterator[sqlite3.Connection]:
    """One consistent view. Where there is no history it is that of an empty one, and nothing is made."""
    with explained(places), contextlib.ExitStack() as stack:
        connection = stack.enter_context(contextlib.closing(_connect(places))) if places.database.exists() else None
        if connection is None or not _is_set_up(connection, places):
            connection = stack.enter_context(contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)))
            connection.executescript(_SCHEMA)
        connection.execute("BEGIN")
        yield connection


@contextlib.contextmanager
def transaction(connection: sqlite3.Connection, places: Places) -> Iterator[None]:
    with explained(places), connection:
        connection.execute("BEGIN IMMEDIATE")
        yield


def _connect(places: Places) -> sqlite3.Connection:
    return sqlite3.connect(places.database, timeout=_PATIENCE, isolation_level=None, check_same_thread=False)


def _is_set_up(connection: sqlite3.Connection, places: Places) -> bool:
    application, version, tables = connection.execute(
        "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
    ).fetchone()
    if tables and application != _APPLICATION:
        raise StoreError(f"{places.database} was not written by skilleval. Move it away.")
    if version > VERSION:
        raise StoreError(f"{places.database} has version {version}, which is newer than {VERSION}. Update skilleval.")
    return bool(tables)
