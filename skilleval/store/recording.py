"""Writing a run into a store as it goes. For the runner and the pytest plugin.

    with Recorder.begin(store, suites) as recorder:     # refuses a damaged store before anything is spent
        recorder.record(suite.name, trial)              # from any thread, as each one finishes
        recorder.record_trigger(result)
        recorder.finish("finished", results)            # or "cancelled"; writes the committed files

A block that is left without `finish` counts as interrupted, as does a killed process, and `known.look_up` offers its
trials. Other processes add to a run with `Recorder.join(store, recorder.id)` and `add`, and its owner then calls
`finish()` with no results.
"""

import contextlib
import json
import os
import threading
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Self

from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import StoreError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.text import encodable
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.fingerprints.files import git_output
from skilleval.store import committed, database, history, records
from skilleval.store.codec import to_data
from skilleval.store.committing import commit
from skilleval.store.completing import Completer
from skilleval.store.ledger import identity
from skilleval.store.places import Places
from skilleval.store.records import Slot

if TYPE_CHECKING:
    from typing import Protocol

    class Store(Protocol):
        directory: Path
        label: str | None
        format: committed.Format | None


class Recorder:
    """One run, open for writing. Every method raises `StoreError` if the store can't be written."""

    def __init__(self, store: "Store", id: str) -> None:
        self.id, self._format, self._places = id, store.format, Places(store.directory)
        self._given, self._lock = Completer(), threading.Lock()
        self._held = contextlib.ExitStack()
        self._database = self._held.enter_context(contextlib.closing(database.open_to_write(self._places)))

    @classmethod
    def begin(cls, store: "Store", suites: Sequence[Suite] = (), *, check: bool = True) -> Self:
        """Start a run. This makes the store, so that agents are kept out of it from the first trial on."""
        import filelock

        for suite in suites if check else ():
            committed.read(Places(store.directory), suite.name)
        self = cls(store, os.urandom(8).hex())
        self._given.learn(suites)
        row = self.id, store.label and encodable(store.label), _now(), *_checkout(suites, store.directory)
        try:
            path = self._places.run_lock(self.id)
            self._held.callback(path.unlink, missing_ok=True)
            self._held.enter_context(filelock.FileLock(path, thread_local=False))
            with database.transaction(self._database, self._places):
                self._database.execute("INSERT INTO runs VALUES (?, 'running', ?, ?, NULL, ?, ?, NULL, NULL)", row)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise StoreError(f"{store.directory} can't be written: {error}. Check the disk.") from None
            raise
        return self

    @classmethod
    def join(cls, store: "Store", id: str) -> Self:
        """Write to a run that another process began and will finish."""
        self = cls(store, id)
        if not self._database.execute("SELECT 1 FROM runs WHERE id = ? AND state = 'running'", (id,)).fetchone():
            self.close()
            raise StoreError(f"{store.directory} has no run {id} that is still open. Begin one first.")
        return self

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        with self._lock:
            self._held.close()

    def record(self, suite: str, trial: Trial) -> None:
        """Keep one trial of a suite that `begin` was given. It costs the same however long the history is."""
        with self._lock, database.transaction(self._database, self._places):
            case, trial = self._given.cases.get((suite, trial.case_id)), self._given.trial(suite, trial)
            policy = case.policy if case else "usually"
            self._put_case(CaseResult(suite=suite, id=trial.case_id, model=trial.model, policy=policy), [trial])

    def record_trigger(self, result: TriggerResult) -> None:
        """Keep a query's runs. `attempts` may be just the one that has finished: it adds to those already kept."""
        with self._lock, database.transaction(self._database, self._places):
            self._put_trigger(self._given.trigger(result))

    def add(self, results: Results) -> Results:
        """Keep all of `results`, and return them as kept. What this run has already is not kept twice."""
        with self._lock, database.transaction(self._database, self._places):
            results = self._given.results(results)
            for case in results.cases:
                self._put_case(evolve(case, trials=(), baseline=()), (*case.trials, *case.baseline))
            for result in results.triggers:
                self._put_trigger(result)
            return results

    def finish(
        self, state: Literal["finished", "cancelled", "interrupted"] = "finished", results: Results | None = None
    ) -> None:
        """Commit `results`, which are whole (reused trials included), or else all that the run holds; and close."""
        with self:
            results = history.results_of(self._places, self.id) if results is None else self.add(results)
            named = (*(part.suite for part in results.cases), *(part.suite for part in results.triggers))
            taken, errors = list[Slot](), []
            for name in dict.fromkeys((*named, *(suite.name for suite in results._suites))):
                try:
                    taken += commit(self._places, self._format, name, results, self._given)
                except StoreError as error:
                    errors.append(error)  # One damaged file must not cost the other suites their results.
            with self._lock, database.transaction(self._database, self._places):
                self._end(state, results, taken)
            if errors:
                raise errors[0]

    def withdraw(self) -> None:
        """Close a run that never got under way, and leave no entry for it."""
        with self, self._lock, database.transaction(self._database, self._places):
            self._database.execute(
                "DELETE FROM runs WHERE id = ? AND NOT EXISTS (SELECT 1 FROM items WHERE run = runs.id)", (self.id,)
            )

    def _end(self, state: str, results: Results, taken: Iterable[Slot]) -> None:
        origins = [
            *results._origins,
            *((None, f) for f in results.findings if not any(f == o for _, o in results._origins)),
        ]
        findings = json.dumps([(suite, to_data(finding)) for suite, finding in origins])
        summary = json.dumps(to_data(history.summarise(self._database, self.id)))
        self._database.execute(
            "UPDATE runs SET state = ?, ended = ?, summary = ?, findings = ? WHERE id = ?",
            (state, _now(), summary, findings, self.id),
        )
        if state != "finished":
            # What it ran or graded stays pending, for the next sweep to resume with. What it only reused does not.
            self._database.executemany(
                "UPDATE members SET pending = 0 WHERE run = ? AND suite = ? AND model = ? AND arm = ? AND item = ? "
                "AND reused AND (record NOT IN (SELECT key FROM records WHERE key = members.record AND whole) OR "
                "EXISTS (SELECT 1 FROM members AS m WHERE m.record = members.record AND m.run != members.run))",
                ((self.id, *slot) for slot in taken),
            )
            return
        others = json.dumps(list(history.live_runs(self._database, self._places)))
        self._database.executemany(
            "UPDATE members SET pending = 0 WHERE pending AND suite = ? AND model = ? AND arm = ? AND item = ? "
            "AND run NOT IN (SELECT value FROM json_each(?))",
            ((*slot, others) for slot in taken),
        )

    def _put_case(self, case: CaseResult, trials: Iterable[Trial]) -> None:
        self._put_item(*map(encodable, (case.suite, case.model, "case", case.id)), json.dumps(to_data(case)))
        for trial in trials:
            self._put_member(Slot.of_trial(case.suite, trial), trial, trial.status.value, trial.score)

    def _put_trigger(self, result: TriggerResult) -> None:
        slot = Slot.of_trigger(result)
        self._put_item(*slot, json.dumps(to_data(evolve(result, attempts=()))))
        for run in result.attempts:
            self._put_member(slot, run, None, None)

    def _put_item(self, *row: str) -> None:
        self._database.execute("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?)", (self.id, *row))

    def _put_member(self, slot: Slot, record: Trial | TriggerRun, status: str | None, score: float | None) -> None:
        key = records.put(self._database, slot, record)
        # Results that are saved a second time are no second measurement.
        query = "SELECT 1 FROM members WHERE record = ? AND run != ? LIMIT 1"
        reused = record.reused or bool(self._database.execute(query, (key, self.id)).fetchone())
        usage = record.usage and json.dumps(to_data(record.usage))
        self._database.execute(
            "INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?)",
            (self.id, *slot, identity(record), key, reused, status, score, usage),
        )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def _checkout(suites: Sequence[Suite], store: Path) -> tuple[str | None, str | None]:
    """The branch and the commit."""
    own = [*(skill.path for suite in suites for skill in suite.skills), *(f.parent for s in suites for f in s.sources)]
    for folder in (*own[:1], store):
        if said := git_output(folder, "rev-parse", "HEAD", "--abbrev-ref", "HEAD"):
            revision, _, branch = said.partition("\n")
            # GitHub Actions checks a pull request out on no branch.
            return branch if branch != "HEAD" else os.environ.get("GITHUB_HEAD_REF") or None, revision
    return None, None
