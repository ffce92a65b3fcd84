"""Writing a run into a store as it goes. The runner and the pytest plugin use this.

    with Recorder.begin(store, suites) as recorder:     # refuses a damaged store before anything is spent
        recorder.record(suite.name, trial)              # from any thread, as each one finishes
        recorder.record_trigger(result)
        recorder.finish("finished", results)            # or "cancelled"; writes the committed files

A block that is left without `finish` counts as interrupted, as does a killed process, and the next sweep resumes with
its trials. Other processes add to a run with `Recorder.join(store, recorder.id)` and `add`, and its owner then calls
`finish()` with no results.
"""

import contextlib
import json
import os
import threading
from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal, Protocol, Self

from attrs import evolve

from skilleval.core.case import Case
from skilleval.core.case_result import CaseResult
from skilleval.core.conversation import redact_reply
from skilleval.core.errors import StoreError
from skilleval.core.results import Results, finding_origins, suites_of
from skilleval.core.secrets import redact, secrets_in
from skilleval.core.skill import Installation
from skilleval.core.suite import Suite
from skilleval.core.text import encodable
from skilleval.core.trial import Trial, redact_verdict
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.fingerprints.checkout import git_output
from skilleval.fingerprints.parts import offer_digest, query_digest, replies_digest
from skilleval.store import history, results_file
from skilleval.store.codec import to_data
from skilleval.store.entries import (
    run_id,
)
from skilleval.store.history import Slot, open_to_write, put_record, transaction
from skilleval.store.paths import StorePaths
from skilleval.store.summarizer import Summarizer
from skilleval.store.update import LeftOut, Update
from skilleval.workspace.inputs import Fingerprinter


class _Store(Protocol):
    """The settings of a `ResultStore`."""

    directory: Path
    label: str | None
    format: results_file.Format | None


class Recorder:
    """One run, open for writing. Every method raises `StoreError` if the store can't be written."""

    def __init__(self, store: _Store, id: str) -> None:
        self.id, self._format, self._paths = id, store.format, StorePaths(store.directory)
        self._sanitizer, self._lock = _Sanitizer(), threading.Lock()
        self._resources = contextlib.ExitStack()
        self._database = self._resources.enter_context(contextlib.closing(open_to_write(self._paths)))

    @classmethod
    def begin(cls, store: _Store, suites: Sequence[Suite] = (), *, check: bool = True) -> Self:
        """Start a run. This makes the store, so that agents are kept out of it from the first trial on."""
        import filelock

        for suite in suites if check else ():
            results_file.read_suite(StorePaths(store.directory), suite.name)
        self = cls(store, os.urandom(8).hex())
        self._sanitizer.add_suites(suites)
        row = self.id, store.label and encodable(store.label), _now(), *_branch_and_commit(suites, store.directory)
        try:
            path = self._paths.run_lock(self.id)
            self._resources.callback(path.unlink, missing_ok=True)
            self._resources.enter_context(filelock.FileLock(path, thread_local=False))
            with transaction(self._database, self._paths):
                self._database.execute("INSERT INTO runs VALUES (?, 'running', ?, ?, NULL, ?, ?, NULL, NULL)", row)
        except BaseException as error:
            self.close()
            if isinstance(error, OSError):
                raise StoreError(f"{store.directory} can't be written: {error}. Check the disk.") from None
            raise
        return self

    @classmethod
    def join(cls, store: _Store, id: str) -> Self:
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
            self._resources.close()

    def record(self, suite: str, trial: Trial) -> None:
        """Store one trial of a suite that `begin` was given. It costs the same however long the history is."""
        with self._lock, transaction(self._database, self._paths):
            case, trial = self._sanitizer.cases.get((suite, trial.case_id)), self._sanitizer.trial(suite, trial)
            policy = case.policy if case else "usually"
            self._put_case(CaseResult(suite=suite, id=trial.case_id, model=trial.model, policy=policy), [trial])

    def record_trigger(self, result: TriggerResult) -> None:
        """Store a query's runs. `attempts` may be just the one that has finished: it adds to those already stored."""
        with self._lock, transaction(self._database, self._paths):
            self._put_trigger(self._sanitizer.trigger(result))

    def add(self, results: Results) -> Results:
        """Store all of `results`, and return them as stored. What this run has already is not stored twice."""
        with self._lock, transaction(self._database, self._paths):
            results = self._sanitizer.results(results)
            for case in results.cases:
                self._put_case(
                    evolve(case, trials=(), baseline=(), retries=()), (*case.trials, *case.baseline, *case.retries)
                )
            for result in results.triggers:
                self._put_trigger(result)
            return results

    def finish(
        self,
        state: Literal["finished", "cancelled", "interrupted"] = "finished",
        results: Results | None = None,
        *,
        left_out: LeftOut | None = None,
    ) -> list[CaseResult]:
        """Write the committed files, and close. `results` include reused trials, and default to the run's own.

        A sweep that was planned with this store passes `left_out`, and its results already have all that is to stay.
        Returns the cases that were not committed, because that would have erased real verdicts.
        """
        with self:
            results = history.results_of(self._paths, self.id) if results is None else self.add(results)
            named = (*(part.suite for part in results.cases), *(part.suite for part in results.triggers))
            committed, errors, refused = list[Slot](), [], list[CaseResult]()
            for name in dict.fromkeys((*named, *(suite.name for suite in suites_of(results)))):
                try:
                    summarizer = Summarizer(self._paths.root, self._sanitizer.suite(name), self._sanitizer.secrets)
                    with results_file.edit_suite(self._paths, name, self._format) as stored:
                        update = Update(stored, self._sanitizer.suites.get(name, []), summarizer)
                        update.apply(results, left_out)
                    committed += update.settled
                    refused += update.refused
                except StoreError as error:
                    errors.append(error)  # One damaged file must not cost the other suites their results.
            with self._lock, transaction(self._database, self._paths):
                self._end_run(state, results, committed)
            if errors:
                raise errors[0]
            return refused

    def discard(self) -> None:
        """Close a run that never got under way, and leave no entry for it."""
        with self, self._lock, transaction(self._database, self._paths):
            self._database.execute(
                "DELETE FROM runs WHERE id = ? AND NOT EXISTS (SELECT 1 FROM items WHERE run = runs.id)", (self.id,)
            )

    def _end_run(self, state: str, results: Results, committed: Iterable[Slot]) -> None:
        origins = [
            *finding_origins(results),
            *((None, f) for f in results.findings if not any(f == o for _, o in finding_origins(results))),
        ]
        findings = json.dumps([(suite, to_data(finding)) for suite, finding in origins])
        summary = json.dumps(to_data(history.summarize_run(self._database, self.id)))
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
                ((self.id, *slot) for slot in committed),
            )
            return
        others = json.dumps(list(history.running_runs(self._database, self._paths)))
        self._database.executemany(
            "UPDATE members SET pending = 0 WHERE pending AND suite = ? AND model = ? AND arm = ? AND item = ? "
            "AND run NOT IN (SELECT value FROM json_each(?))",
            ((*slot, others) for slot in committed),
        )

    def _put_case(self, case: CaseResult, trials: Iterable[Trial]) -> None:
        self._put_item(*map(encodable, (case.suite, case.model, "case", case.id)), json.dumps(to_data(case)))
        for trial in trials:
            figures = (None, None) if trial.retry else (trial.status.value, trial.score)
            self._put_member(Slot.of_trial(case.suite, trial), trial, *figures)

    def _put_trigger(self, result: TriggerResult) -> None:
        slot = Slot.of_trigger(result)
        self._put_item(*slot, json.dumps(to_data(evolve(result, attempts=(), retries=()))))
        for run in (*result.attempts, *result.retries):
            self._put_member(slot, run, None, None)

    def _put_item(self, *row: str) -> None:
        self._database.execute("INSERT OR REPLACE INTO items VALUES (?, ?, ?, ?, ?, ?)", (self.id, *row))

    def _put_member(self, slot: Slot, record: Trial | TriggerRun, status: str | None, score: float | None) -> None:
        key = put_record(self._database, slot, record)
        # Results that are saved a second time are no second measurement.
        query = "SELECT 1 FROM members WHERE record = ? AND run != ? LIMIT 1"
        reused = record.reused or bool(self._database.execute(query, (key, self.id)).fetchone())
        usage = record.usage and json.dumps(to_data(record.usage))
        self._database.execute(
            "INSERT OR REPLACE INTO members VALUES (?, ?, ?, ?, ?, ?, ?, ?, 1, ?, ?, ?)",
            (self.id, *slot, run_id(record), key, reused, status, score, usage),
        )


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="microseconds")


def _branch_and_commit(suites: Sequence[Suite], store: Path) -> tuple[str | None, str | None]:
    """Ask git about the checkout of the first suite, or else of the store."""
    own = [*(skill.path for suite in suites for skill in suite.skills), *(f.parent for s in suites for f in s.sources)]
    for folder in (*own[:1], store):
        if output := git_output(folder, "rev-parse", "HEAD", "--abbrev-ref", "HEAD"):
            revision, _, branch = output.partition("\n")
            # GitHub Actions checks a pull request out on no branch.
            return branch if branch != "HEAD" else os.environ.get("GITHUB_HEAD_REF") or None, revision
    return None, None


class _Sanitizer:
    """Makes results fit to store, whoever made them: without this process's secrets, and all with fingerprints.

    A trial without fingerprints never ran, or was made by hand. It gets those of its case as that is now.
    """

    def __init__(self) -> None:
        self.secrets = secrets_in(os.environ)
        self.suites: dict[str, list[Suite]] = {}
        self.cases: dict[tuple[str, str], Case] = {}
        self._fingerprinter = Fingerprinter()

    def add_suites(self, suites: Iterable[Suite]) -> None:
        for suite in suites:
            if not any(suite is each for each in self.suites.setdefault(suite.name, [])):
                self.suites[suite.name].append(suite)
                self.cases.update(((suite.name, case.id), case) for case in suite.cases)

    def suite(self, name: str) -> Suite | None:
        return self.suites[name][-1] if name in self.suites else None

    def results(self, results: Results) -> Results:
        self.add_suites(suites_of(results))
        cases = (
            evolve(
                case,
                trials=tuple(self.trial(case.suite, trial) for trial in case.trials),
                baseline=tuple(self.trial(case.suite, trial) for trial in case.baseline),
                retries=tuple(self.trial(case.suite, trial) for trial in case.retries),
            )
            for case in results.cases
        )
        return evolve(results, cases=tuple(cases), triggers=tuple(map(self.trigger, results.triggers)))

    def trial(self, suite: str, trial: Trial) -> Trial:
        if trial.fingerprints is None and (case := self.cases.get((suite, trial.case_id))):
            skills = Installation(self.suites[suite][-1].skills if trial.arm == "skill" else ())
            trial = evolve(
                trial, fingerprints=self._fingerprinter.of(case, skills, agent=replies_digest(trial.replies))
            )
        if not self.secrets:
            return trial
        return evolve(
            trial,
            verdicts=tuple(redact_verdict(verdict, self.secrets) for verdict in trial.verdicts),
            replies=tuple(redact_reply(reply, self.secrets) for reply in trial.replies),
            error=trial.error and redact(trial.error, self.secrets),
            log=redact(trial.log, self.secrets),
        )

    def trigger(self, result: TriggerResult) -> TriggerResult:
        attempts, retries = ([self._run(result, run) for run in runs] for runs in (result.attempts, result.retries))
        return evolve(result, attempts=attempts, retries=retries)

    def _run(self, result: TriggerResult, run: TriggerRun) -> TriggerRun:
        if run.fingerprint is None and (suite := self.suite(result.suite)):
            # As loaded, since the author may have edited a description since the run.
            offer = offer_digest((*suite.skills, *suite.neighbours), reread=False)
            run = evolve(
                run, fingerprint=query_digest(result.query, offer, replies_digest([run.reply] if run.reply else []))
            )
        return evolve(
            run,
            reply=run.reply and redact_reply(run.reply, self.secrets),
            error=run.error and redact(run.error, self.secrets),
            log=redact(run.log, self.secrets),
        )
