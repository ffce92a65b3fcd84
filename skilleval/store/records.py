"""Trials and runs of queries in the history, each stored once however many runs reuse it."""

import json
import sqlite3
import zlib
from collections.abc import Iterator
from typing import Literal, NamedTuple, Self

from attrs import evolve, frozen

from skilleval.core.errors import StoreError
from skilleval.core.text import encodable
from skilleval.core.trial import Changes, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.fingerprints.files import bytes_digest
from skilleval.store import database
from skilleval.store.codec import from_data, to_data
from skilleval.store.ledger import Query, Record, identity, signature
from skilleval.store.places import Places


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


def key_of(slot: Slot, record: Trial | TriggerRun) -> str:
    return _hashed(*slot, signature(record), identity(record))


def _alike(slot: Slot, record: Trial | TriggerRun) -> str:
    return _hashed(*slot, signature(record))


def _hashed(*parts: str) -> str:
    return bytes_digest(json.dumps(parts).encode())[:32]


def is_whole(record: Trial | TriggerRun) -> bool:
    """Whether it has more than a committed file keeps."""
    if isinstance(record, TriggerRun):
        return record.reply is not None or bool(record.log)
    return record.changes is not None or bool(record.log) or any(r.text or r.tool_calls for r in record.replies)


def put(connection: sqlite3.Connection, slot: Slot, record: Trial | TriggerRun) -> str:
    """Store it with its files unless it is there, and return its key."""
    key, whole = key_of(slot, record), is_whole(record)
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
    places: Places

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
        row = self.connection.execute(query, (key_of(slot, brief),)).fetchone()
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

    def __init__(self, places: Places, digest: str, carried: bytes | None = None) -> None:
        self._places, self._digest, self._carried = places, digest, carried

    def __call__(self) -> bytes | None:
        if self._carried is not None:
            return self._carried
        with database.reading(self._places) as connection:
            row = connection.execute("SELECT data FROM contents WHERE digest = ?", (self._digest,)).fetchone()
        try:
            return zlib.decompress(row[0]) if row else None
        except zlib.error:
            return None

    def __reduce__(self) -> tuple[object, ...]:
        return _Stored, (self._places, self._digest, self())
