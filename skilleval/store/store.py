"""`ResultStore`: a folder of results, which can be saved to, loaded, merged and pruned."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal

from attrs import evolve

from skilleval.core.errors import ArgumentError, LoadError, StoreError
from skilleval.core.results import Results, suites_of
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerRun
from skilleval.core.validators import StrPath, require_count
from skilleval.loaders.load import load_suites
from skilleval.store import history, results_file
from skilleval.store.entries import (
    SuiteResults,
    drop_unpaired_baseline,
    put_arm,
    put_trigger,
    with_kept_runs,
    with_kept_trials,
    would_erase_verdicts,
)
from skilleval.store.history import Slot, open_to_read, open_to_write, record_key, sqlite_errors, transaction
from skilleval.store.lookup import load_results
from skilleval.store.paths import StorePaths
from skilleval.store.recorder import Recorder


class ResultStore:
    """A folder of results: small files for each suite and model, to commit, and a local history of every run.

    Nothing is written until something is saved. Many threads and processes may use one store at once.

    Args:
        directory: The folder.
        label: A mark for the runs that are saved through this object, such as `"nightly"`.
        format: `"json"` or `"yaml"`, for the committed files. By default each keeps the one it has, and a new one
            is JSON.

    Raises:
        SkillEvalError: If an argument can't be used.
    """

    def __init__(
        self, directory: StrPath, *, label: str | None = None, format: Literal["json", "yaml"] | None = None
    ) -> None:
        if not (isinstance(directory, str | os.PathLike) and os.fspath(directory)):
            raise ArgumentError(f'A store needs a folder, such as "eval-results", not {directory!r}.')
        if not isinstance(label, str | None):
            raise ArgumentError(f'label is text, such as "nightly", not {label!r}.')
        if format not in ("json", "yaml", None):
            raise ArgumentError(f'format is "json" or "yaml", not {format!r}.')
        self.directory = Path(os.path.abspath(os.path.expanduser(directory)))
        self.label, self.format = label, format

    def __repr__(self) -> str:
        return f"<ResultStore {self.directory}>"

    def save(self, results: Results) -> None:
        """Add results to the history as one run, and update their entries in the committed files. Others stay.

        Args:
            results: What `run_suite` or `Results.from_trials` returned.

        Raises:
            SkillEvalError: If a file can't be read or written. It is left as it was.
        """
        if not isinstance(results, Results):
            raise ArgumentError(f"save takes Results, not {type(results).__name__}: use Results.from_trials.")
        # The trials are paid for, so they go into the history even if a committed file turns out to be damaged.
        Recorder.begin(self, suites_of(results), check=False).finish("finished", results)

    def load(self, suites: Suite | StrPath | Iterable[Suite | StrPath] | None = None) -> Results:
        """Read the committed results, with their conversations and files where the history has them.

        Args:
            suites: The suites to read, or paths to load them from. By default, all results are read as they are.

        Returns:
            The results. With `suites`, those whose files have changed since are marked as `stale`, and what has no
            result is listed in `missing`.

        Raises:
            SkillEvalError: If a file of the store can't be read.
            LoadError: If a path holds no suite.
        """
        return load_results(StorePaths(self.directory), None if suites is None else _as_suites(suites))

    def history(self) -> Sequence[Run]:
        """List the runs in the local history.

        Returns:
            Every run, the oldest first, so that `history()[-1]` is the latest.

        Raises:
            SkillEvalError: If the history can't be read.
        """
        return history.read_runs(StorePaths(self.directory))

    def merge(self, other: "ResultStore | StrPath") -> None:
        """Add another store's runs and results to this one. Where both have a result, the later one is kept.

        Args:
            other: The other store, or its folder. It is not changed.

        Raises:
            SkillEvalError: If it holds no results, or a file can't be read or written.
        """
        theirs = StorePaths((other if isinstance(other, ResultStore) else ResultStore(other)).directory)
        if not (theirs.database.exists() or results_file.read_all_suites(theirs) or theirs.local.is_dir()):
            raise StoreError(f"{theirs.root} holds no results. Name the folder that the other ResultStore was given.")
        if theirs.root.resolve() != self.directory.resolve():
            _merge(StorePaths(self.directory), self.format, theirs)

    def prune(self, keep: int) -> int:
        """Remove old runs from the history. The trials of the committed files stay, so that they can be regraded.

        Args:
            keep: How many of the latest runs to keep.

        Returns:
            How many runs were removed.

        Raises:
            SkillEvalError: If a file can't be read or written. It is left as it was.
        """
        require_count("keep", keep, least=0)
        return _prune(StorePaths(self.directory), keep)


def _as_suites(suites: Suite | StrPath | Iterable[Suite | StrPath]) -> list[Suite]:
    if isinstance(suites, Suite):
        return [suites]
    if isinstance(suites, str | os.PathLike):
        if found := load_suites(suites):
            return found
        raise LoadError("holds no suite. Name a skill's folder, an eval file or a repository.", Path(suites))
    if not isinstance(suites, Iterable):
        raise ArgumentError(f"load takes a Suite, a path or several, not {type(suites).__name__}.")
    return [suite for each in suites for suite in _as_suites(each)]


_INSERTS = {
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


def _merge(paths: StorePaths, format: results_file.Format | None, other: StorePaths) -> None:
    suites = results_file.read_all_suites(other)
    for theirs in suites:
        results_file.read_suite(paths, theirs.suite)  # A damaged file stops the merge before it has begun.
    with open_to_read(other) as source, contextlib.closing(open_to_write(paths)) as connection:
        with transaction(connection, paths):
            for table, insert in _INSERTS.items():
                order = "" if table == "files" else "ORDER BY rowid"
                connection.executemany(insert, source.execute(f"SELECT * FROM {table} {order}"))
        for theirs in suites:
            with sqlite_errors(paths), results_file.edit_suite(paths, theirs.suite, format) as ours:
                _merge_suite(ours, theirs, connection)


def _merge_suite(ours: SuiteResults, theirs: SuiteResults, history: sqlite3.Connection) -> None:
    """Take their entries where they are newer.

    CI jobs start from one checkout, so each has old entries for what the others ran. The history tells them apart.
    """
    for (model, id), entry in theirs.cases.items():
        mine, taken = ours.cases.setdefault((model, id), evolve(entry, arms={})), set()
        before = mine.arms.get("skill")
        for arm, trials in entry.arms.items():
            slot = Slot.of_trial(ours.suite, trials[0])
            own = mine.arms.get(arm, ())
            newer = _recorded_at(history, slot, trials) >= _recorded_at(history, slot, own)
            outdated = (entry.outdated | mine.outdated if own == trials else entry.outdated) & {arm}
            if not newer or would_erase_verdicts(own, trials):
                continue
            if put_arm(mine, arm, with_kept_trials(own, trials), f'"{id}" on {model}'):
                taken.add(arm)
                mine.outdated |= outdated
        if "skill" in taken:
            mine.policy, mine.rubric, mine.coded = entry.policy, entry.rubric, entry.coded
            mine.left_behind, mine.awaits_judge = entry.left_behind, entry.awaits_judge or mine.awaits_judge
            mine.retries = entry.retries or (mine.retries if before == entry.arms["skill"] else ())
            if "baseline" not in taken:
                drop_unpaired_baseline(mine)
    for key, result in theirs.triggers.items():
        slot, old = Slot.of_trigger(result), ours.triggers.get(key)
        if old is None or _recorded_at(history, slot, result.attempts) >= _recorded_at(history, slot, old.attempts):
            is_same = old is not None and old.attempts == result.attempts and not result.retries
            put_trigger(ours, evolve(result, retries=old.retries) if old and is_same else with_kept_runs(old, result))
    ours.coded |= theirs.coded
    ours.findings = theirs.findings


def _recorded_at(history: sqlite3.Connection, slot: Slot, records: Sequence[Trial | TriggerRun]) -> str:
    """When the latest of these was first recorded, or nothing if the history has only seen them reused."""
    query = (
        "SELECT min(started) FROM members JOIN runs ON runs.id = run JOIN records ON key = record "
        "WHERE record = ? AND (whole OR NOT reused)"
    )
    return max((history.execute(query, (record_key(slot, each),)).fetchone()[0] or "" for each in records), default="")


_IN_JSON_LIST = "(SELECT value FROM json_each(?))"


def _prune(paths: StorePaths, keep: int) -> int:
    if not paths.database.exists():
        return 0
    with contextlib.closing(open_to_write(paths)) as connection:
        with paths.locked(), transaction(connection, paths):
            running = history.running_runs(connection, paths)
            latest_first = connection.execute("SELECT id FROM runs ORDER BY started DESC, id DESC")
            old = [id for (id,) in latest_first if id not in running][keep:]
            for table, column in (("runs", "id"), ("items", "run"), ("members", "run")):
                connection.execute(f"DELETE FROM {table} WHERE {column} IN {_IN_JSON_LIST}", (json.dumps(old),))
            connection.execute(
                f"DELETE FROM records WHERE key NOT IN (SELECT record FROM members) AND key NOT IN {_IN_JSON_LIST}",
                (json.dumps(list(_committed_keys(paths))),),
            )
            connection.execute("DELETE FROM files WHERE record NOT IN (SELECT key FROM records)")
            connection.execute("DELETE FROM contents WHERE digest NOT IN (SELECT digest FROM files)")
        for id in old:
            paths.run_lock(id).unlink(missing_ok=True)
        if old:
            with sqlite_errors(paths):
                connection.execute("VACUUM")
    return len(old)


def _committed_keys(paths: StorePaths) -> Iterator[str]:
    """The keys of the records that the committed files refer to. Regrading needs them, however old they are."""
    for stored in results_file.read_all_suites(paths):
        for trials in (trials for entry in stored.cases.values() for trials in (*entry.arms.values(), entry.retries)):
            yield from (record_key(Slot.of_trial(stored.suite, trial), trial) for trial in trials)
        for result in stored.triggers.values():
            yield from (record_key(Slot.of_trigger(result), run) for run in (*result.attempts, *result.retries))
