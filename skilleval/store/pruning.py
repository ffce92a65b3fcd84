"""Removing old runs from the history."""

import contextlib
import json
from collections.abc import Iterator

from skilleval.store import committed, database, history
from skilleval.store.places import Places
from skilleval.store.records import Slot, key_of

_LISTED = "(SELECT value FROM json_each(?))"


def prune(places: Places, keep: int) -> int:
    if not places.database.exists():
        return 0
    with contextlib.closing(database.open_to_write(places)) as connection:
        with places.locked(), database.transaction(connection, places):
            alive = history.live_runs(connection, places)
            latest_first = connection.execute("SELECT id FROM runs ORDER BY started DESC, id DESC")
            old = [id for (id,) in latest_first if id not in alive][keep:]
            for table, column in (("runs", "id"), ("items", "run"), ("members", "run")):
                connection.execute(f"DELETE FROM {table} WHERE {column} IN {_LISTED}", (json.dumps(old),))
            connection.execute(
                f"DELETE FROM records WHERE key NOT IN (SELECT record FROM members) AND key NOT IN {_LISTED}",
                (json.dumps(list(_committed_keys(places))),),
            )
            connection.execute("DELETE FROM files WHERE record NOT IN (SELECT key FROM records)")
            connection.execute("DELETE FROM contents WHERE digest NOT IN (SELECT digest FROM files)")
        for id in old:
            places.run_lock(id).unlink(missing_ok=True)
        if old:
            with database.explained(places):
                connection.execute("VACUUM")
    return len(old)


def _committed_keys(places: Places) -> Iterator[str]:
    """These are needed for grading again, however old their run is."""
    for ledger in committed.read_all(places):
        for trials in (trials for entry in ledger.cases.values() for trials in entry.arms.values()):
            yield from (key_of(Slot.of_trial(ledger.suite, trial), trial) for trial in trials)
        for result in ledger.triggers.values():
            yield from (key_of(Slot.of_trigger(result), run) for run in result.attempts)
