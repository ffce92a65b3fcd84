"""What a store already has for a suite and a model. For the runner's plan."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Literal

from attrs import Factory, define, evolve, frozen

from skilleval.core.case import Case
from skilleval.core.suite import Suite
from skilleval.core.text import encodable
from skilleval.core.trial import Arm, Fingerprints, Trial
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.verdict import Status
from skilleval.store import committed, database, history
from skilleval.store.ledger import Ledger, Query, Record, identity
from skilleval.store.places import Places
from skilleval.store.records import Reader, Slot
from skilleval.store.regrading import obstacle

if TYPE_CHECKING:
    from skilleval.store.recording import Store

Use = Literal["reuse", "regrade", "run"]
NOT_REBUILT = "and it can't be graded again"
_PARTS = ("the case or its fixtures", "the skill", "the harness")


@frozen
class KeptTrial:
    """`trial` is marked as reused. It is `interrupted` if its sweep was left undone, so the next resumes with it."""

    trial: Trial
    interrupted: bool

    def use(self, case: Case, wanted: Fingerprints) -> tuple[Use, str]:
        """What can be done with it now, and why in words. An error is never reused."""
        trial, has = self.trial, self.trial.fingerprints
        failed = trial.status is Status.ERROR
        if failed and not any(verdict.status is Status.ERROR for verdict in trial.verdicts):
            return "run", "it ended in error"
        if has is None:
            return "run", "what it depended on is not known"
        if changed := [part for part, old, new in zip(_PARTS, has.seen, wanted.seen, strict=True) if old != new]:
            return "run", f"{' and '.join(changed)} changed"
        if has.graded_as(wanted) and not failed:
            return "reuse", "nothing changed"
        why = "its grading ended in error" if failed else "its grading changed"
        problem = obstacle(trial, case)
        return ("run", f"{why}, {NOT_REBUILT}: {problem}") if problem else ("regrade", why)

    def modified(self, wanted: Fingerprints) -> bool:
        """Whether what the author wrote has changed, as opposed to the harness or the judge."""
        return self.trial.fingerprints is None or self.trial.fingerprints.authored != wanted.authored


@frozen
class KeptRun:
    """`run` is marked as reused. Reuse it only if it has no `error`, and its fingerprint is that of `of_query`."""

    run: TriggerRun
    interrupted: bool

    def modified(self, wanted: str) -> bool:
        """Whether the query or the skills on offer have changed, as opposed to the harness."""
        return (self.run.fingerprint or "").partition("-")[0] != wanted.partition("-")[0]


@define
class Known:
    """Each agent run appears once. Those of interrupted runs come first, and then the committed ones in their order."""

    _trials: dict[tuple[str, str], dict[str, KeptTrial]] = Factory(dict)
    _runs: dict[str, dict[str, KeptRun]] = Factory(dict)
    triggers: dict[Query, TriggerResult] = Factory(dict)
    """As they are committed, with their runs marked as reused."""

    def trials(self, case_id: str, arm: Arm) -> list[KeptTrial]:
        return list(self._trials.get((case_id, arm), {}).values())

    def runs(self, query: str) -> list[KeptRun]:
        """Whichever skill the query is meant for, and whether or not it should trigger."""
        return list(self._runs.get(query, {}).values())

    def every_trial(self) -> Iterator[Trial]:
        return (kept.trial for by_id in self._trials.values() for kept in by_id.values())

    def every_run(self) -> Iterator[TriggerRun]:
        return (kept.run for by_id in self._runs.values() for kept in by_id.values())

    def share_baseline(self, other: "Known", case: Case, wanted: Fingerprints, model: str) -> None:
        """Also offer, under the name `model`, those of `other`'s trials without skills that hold as they are."""
        holding = (kept.trial for kept in other.trials(case.id, "baseline") if kept.use(case, wanted)[0] == "reuse")
        self._add_trials((evolve(trial, model=model) for trial in holding if not trial.skills), False)

    def _add_trials(self, trials: Iterable[Trial], interrupted: bool) -> None:
        for trial in trials:
            kept = KeptTrial(evolve(trial, reused=True, workspace=None), interrupted)
            self._trials.setdefault((trial.case_id, trial.arm), {}).setdefault(trial.id, kept)

    def _add_runs(self, query: str, runs: Iterable[TriggerRun], interrupted: bool) -> None:
        for run in runs:
            self._runs.setdefault(query, {}).setdefault(identity(run), KeptRun(evolve(run, reused=True), interrupted))


def look_up(store: "Store", suite: Suite, model: str) -> Known:
    """It writes nothing, and raises `StoreError` for a file that can't be read."""
    return look_up_all(store, suite, [model])[model]


def look_up_all(store: "Store", suite: Suite, models: Iterable[str]) -> dict[str, Known]:
    """`look_up` for several models, with one reading of the suite's file."""
    places = Places(store.directory)
    ledger = committed.read(places, suite.name)
    with database.reading(places) as connection:
        reader, alive = Reader(connection, places), history.live_runs(connection, places)
        return {model: _known(reader, ledger, model, alive) for model in models}


def _known(reader: Reader, ledger: Ledger, model: str, alive: set[str]) -> Known:
    known = Known()
    for run, arm, item, data in reader.connection.execute(
        "SELECT run, arm, item, data FROM members JOIN records ON key = record "
        "WHERE pending AND suite = ? AND model = ? ORDER BY members.rowid DESC",
        (encodable(ledger.suite), encodable(model)),
    ):
        if run not in alive and arm == "trigger":
            known._add_runs(json.loads(item)[1], [reader.parse(data, TriggerRun)], True)
        # A trial that got no answer has nothing to offer, and would pass for one of the case's results.
        elif run not in alive and ((trial := reader.parse(data, Trial)).status is not Status.ERROR or trial.changes):
            known._add_trials([trial], True)
    for (its_model, id), entry in ledger.cases.items():
        for arm, trials in entry.arms.items() if its_model == model else ():
            taken = {kept.trial.id for kept in known.trials(id, arm)}
            known._add_trials(_whole(reader, Slot.of_trial(ledger.suite, trials[0]), trials, taken), False)
    for (its_model, query), result in ledger.triggers.items():
        if its_model == model:
            runs = [evolve(reader.whole(Slot.of_trigger(result), run) or run, reused=True) for run in result.attempts]
            known.triggers[query] = evolve(result, attempts=runs)
            known._add_runs(query.query, runs, False)
    return known


def _whole(reader: Reader, slot: Slot, briefs: Sequence[Record], taken: set[str]) -> Iterable[Record]:
    """A rerun that changes nothing leaves another machine's trials in the file. Its own can stand in for them."""
    taken = taken | {brief.id for brief in briefs}
    for brief in briefs:
        unused = (record for record in reader.alike(slot, brief) if record.id not in taken)
        found = reader.whole(slot, brief) or next(unused, brief)
        taken.add(found.id)
        yield found
