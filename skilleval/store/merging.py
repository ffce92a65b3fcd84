"""Taking another store's runs and results into this one."""

import contextlib
import sqlite3
from collections.abc import Sequence

from attrs import evolve

from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.store import committed, database
from skilleval.store.ledger import Ledger, drop_unpaired_baseline, put_arm, put_trigger
from skilleval.store.places import Places
from skilleval.store.records import Slot, key_of

_COPIES = {
    "contents": "INSERT OR IGNORE INTO contents VALUES (?, ?)",
    "files": "INSERT OR IGNORE INTO files VALUES (?, ?)",
    "records": "INSERT INTO records VALUES (?, ?, ?, ?) "
    "ON CONFLICT (key) DO UPDATE SET whole = 1, data = excluded.data WHERE excluded.whole > whole",
    "items": "INSERT OR IGNORE INTO items VALUES (?, ?, ?, ?, ?, ?)",
    "members": "INSERT INTO members VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?) "
    "ON CONFLICT (run, suite, model, arm, item, id) DO UPDATE SET pending = min(pending, excluded.pending)",
    "runs": "INSERT INTO runs VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?) ON CONFLICT (id) DO UPDATE SET "
    "state = excluded.state, ended = excluded.ended, summary = excluded.summary, findings = excluded.findings "
    "WHERE ended IS NULL",
}


def merge(places: Places, format: committed.Format | None, other: Places) -> None:
    ledgers = committed.read_all(other)
    for theirs in ledgers:
        committed.read(places, theirs.suite)  # A damaged file stops the merge before it has begun.
    with database.reading(other) as source, contextlib.closing(database.open_to_write(places)) as connection:
        with database.transaction(connection, places):
            for table, insert in _COPIES.items():
                order = "" if table == "files" else "ORDER BY rowid"
                connection.executemany(insert, source.execute(f"SELECT * FROM {table} {order}"))
        for theirs in ledgers:
            with database.explained(places), committed.editing(places, theirs.suite, format) as ours:
                _take(ours, theirs, connection)


def _take(ours: Ledger, theirs: Ledger, history: sqlite3.Connection) -> None:
    """Jobs start from one checkout, so each has old entries for what the others ran. The history tells them apart."""
    for (model, id), entry in theirs.cases.items():
        mine, taken = ours.cases.setdefault((model, id), evolve(entry, arms={})), set()
        for arm, trials in entry.arms.items():
            slot = Slot.of_trial(ours.suite, trials[0])
            newer = _made(history, slot, trials) >= _made(history, slot, mine.arms.get(arm, ()))
            outdated = (entry.outdated | mine.outdated if mine.arms.get(arm) == trials else entry.outdated) & {arm}
            if newer and put_arm(mine, arm, trials, f'"{id}" on {model}'):
                taken.add(arm)
                mine.outdated |= outdated
        if "skill" in taken:
            mine.policy, mine.rubric, mine.coded = entry.policy, entry.rubric, entry.coded
            if "baseline" not in taken:
                drop_unpaired_baseline(mine)
    for key, result in theirs.triggers.items():
        slot, old = Slot.of_trigger(result), ours.triggers.get(key)
        if old is None or _made(history, slot, result.attempts) >= _made(history, slot, old.attempts):
            put_trigger(ours, result)
    ours.coded |= theirs.coded
    ours.findings = theirs.findings


def _made(history: sqlite3.Connection, slot: Slot, records: Sequence[Trial | TriggerRun]) -> str:
    """When the latest of these was first recorded, or nothing if the history has only seen them reused."""
    query = (
        "SELECT min(started) FROM members JOIN runs ON runs.id = run JOIN records ON key = record "
        "WHERE record = ? AND (whole OR NOT reused)"
    )
    return max((history.execute(query, (key_of(slot, each),)).fetchone()[0] or "" for each in records), default="")
