"""Committed files as `Results`, held against the suites as they are now."""

import json
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Literal

from attrs import Factory, define, evolve, frozen

from skilleval.core.case import Case
from skilleval.core.suite import Suite
from skilleval.core.text import encodable
from skilleval.core.trial import Arm, Fingerprints, Trial, why_not_regradable
from skilleval.core.trigger_result import TriggerResult, TriggerRun
from skilleval.core.verdict import Status
from skilleval.store import history, results_file
from skilleval.store.entries import Query, Record, SuiteResults, run_id
from skilleval.store.history import Reader, Slot, open_to_read
from skilleval.store.paths import StorePaths

if TYPE_CHECKING:
    from skilleval.store.recorder import Store


from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.case_result import CaseResult
from skilleval.core.results import Missing, Results, combine
from skilleval.fingerprints.parts import offer_digest, query_digest, rubric_digest
from skilleval.store.entries import CaseEntry, queries_of
from skilleval.workspace.inputs import Fingerprinter

# MERGED FROM store.known: What a store already has for a suite and a model. For the runner's plan.


Use = Literal["reuse", "regrade", "run"]
NOT_REBUILT = "and it can't be graded again"
_PARTS = ("the case or its fixtures", "the skill", "the harness")


@frozen
class StoredTrial:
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
        problem = why_not_regradable(trial, case)
        return ("run", f"{why}, {NOT_REBUILT}: {problem}") if problem else ("regrade", why)

    def modified(self, wanted: Fingerprints) -> bool:
        """Whether what the author wrote has changed, as opposed to the harness or the judge."""
        return self.trial.fingerprints is None or self.trial.fingerprints.authored != wanted.authored


@frozen
class StoredRun:
    """`run` is marked as reused. Reuse it only if it has no `error`, and its fingerprint is that of `of_query`."""

    run: TriggerRun
    interrupted: bool

    def modified(self, wanted: str) -> bool:
        """Whether the query or the skills on offer have changed, as opposed to the harness."""
        return (self.run.fingerprint or "").partition("-")[0] != wanted.partition("-")[0]


@define
class StoredResults:
    """Each agent run appears once. Those of interrupted runs come first, and then the committed ones in their order."""

    _trials: dict[tuple[str, str], dict[str, StoredTrial]] = Factory(dict)
    _runs: dict[str, dict[str, StoredRun]] = Factory(dict)
    triggers: dict[Query, TriggerResult] = Factory(dict)
    """As they are committed, with their runs marked as reused."""

    def trials(self, case_id: str, arm: Arm) -> list[StoredTrial]:
        return list(self._trials.get((case_id, arm), {}).values())

    def runs(self, query: str) -> list[StoredRun]:
        """Whichever skill the query is meant for, and whether or not it should trigger."""
        return list(self._runs.get(query, {}).values())

    def every_trial(self) -> Iterator[Trial]:
        return (kept.trial for by_id in self._trials.values() for kept in by_id.values())

    def every_run(self) -> Iterator[TriggerRun]:
        return (kept.run for by_id in self._runs.values() for kept in by_id.values())

    def share_baseline(self, other: "StoredResults", case: Case, wanted: Fingerprints, model: str) -> None:
        """Also offer, under the name `model`, those of `other`'s trials without skills that hold as they are."""
        holding = (kept.trial for kept in other.trials(case.id, "baseline") if kept.use(case, wanted)[0] == "reuse")
        self._add_trials((evolve(trial, model=model) for trial in holding if not trial.skills), False)

    def _add_trials(self, trials: Iterable[Trial], interrupted: bool) -> None:
        for trial in trials:
            kept = StoredTrial(evolve(trial, reused=True, workspace=None), interrupted)
            self._trials.setdefault((trial.case_id, trial.arm), {}).setdefault(trial.id, kept)

    def _add_runs(self, query: str, runs: Iterable[TriggerRun], interrupted: bool) -> None:
        for run in runs:
            self._runs.setdefault(query, {}).setdefault(run_id(run), StoredRun(evolve(run, reused=True), interrupted))


def look_up(store: "Store", suite: Suite, model: str) -> StoredResults:
    """It writes nothing, and raises `StoreError` for a file that can't be read."""
    return look_up_all(store, suite, [model])[model]


def look_up_all(store: "Store", suite: Suite, models: Iterable[str]) -> dict[str, StoredResults]:
    """`look_up` for several models, with one reading of the suite's file."""
    places = StorePaths(store.directory)
    ledger = results_file.read_suite(places, suite.name)
    with open_to_read(places) as connection:
        reader, alive = Reader(connection, places), history.live_runs(connection, places)
        return {model: _known(reader, ledger, model, alive) for model in models}


def _known(reader: Reader, ledger: SuiteResults, model: str, alive: set[str]) -> StoredResults:
    known = StoredResults()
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


def load_results(places: StorePaths, suites: Sequence[Suite] | None) -> Results:
    with open_to_read(places) as connection:
        reader = Reader(connection, places)
        if suites is None:
            return combine(_everything(reader, ledger) for ledger in results_file.read_all_suites(places))
        ledgers = [results_file.read_suite(places, suite.name) for suite in suites]
        models = sorted({model for ledger in ledgers for model, _ in (*ledger.cases, *ledger.triggers)})
        return combine(_against(reader, *pair, models) for pair in zip(ledgers, suites, strict=True))


def _everything(reader: Reader, ledger: SuiteResults) -> Results:
    return Results(
        cases=tuple(_case(reader, ledger, *key) for key in ledger.cases),
        triggers=tuple(_trigger(reader, result) for result in ledger.triggers.values()),
        findings=ledger.findings,
        origins=tuple((ledger.suite, finding) for finding in ledger.findings),
    )


def _against(reader: Reader, ledger: SuiteResults, suite: Suite, models: Sequence[str]) -> Results:
    fingerprinter, offer = Fingerprinter(), offer_digest((*suite.skills, *suite.neighbours)) if suite.triggers else ""
    cases = (
        evolve(
            _case(reader, ledger, model, case.id),
            policy=case.policy,
            stale=bool(entry.outdated) or _is_stale(entry, case, suite, fingerprinter),
        )
        for model in models
        for case in suite.cases
        if (entry := ledger.cases.get((model, case.id))) and suite.allows(model, case)
    )
    triggers = (
        evolve(
            _trigger(reader, result),
            stale=not all(
                (run.fingerprint or "").startswith(query_digest(query.query, offer)) for run in result.attempts
            ),
        )
        for model in models
        for query in dict.fromkeys(queries_of(suite))
        if (result := ledger.triggers.get((model, query))) and suite.allows(model)
    )
    missing = tuple(_missing(ledger, suite, models))
    return evolve(Results.from_trials(suite, ()), cases=tuple(cases), triggers=tuple(triggers), missing=missing)


def _missing(ledger: SuiteResults, suite: Suite, models: Sequence[str]) -> Iterator[Missing]:
    """On each model that one of the suites has results for and this one allows."""
    # A preloaded run keeps its triggers under the model's own name, and is no reason to expect normal trials.
    own = {model for model, _ in ledger.cases}
    of_triggers = list(dict.fromkeys(map(without_preload_suffix, models)))
    of_cases = [model for model in of_triggers if model in own or with_preload_suffix(model) not in own]
    of_cases += sorted(filter(is_preloaded, own))
    for case in suite.cases:
        for model in [model for model in of_cases if suite.allows(model, case)] or [""]:
            if "skill" not in ledger.cases.get((model, case.id), CaseEntry()).arms:
                yield Missing(suite=suite.name, model=model or None, case=case.id)
    for query in queries_of(suite):
        for model in [model for model in of_triggers if suite.allows(model)] or [""]:
            if (model, query) not in ledger.triggers:
                yield Missing(suite=suite.name, model=model or None, query=query.query)


def _is_stale(entry: CaseEntry, case: Case, suite: Suite, fingerprinter: Fingerprinter) -> bool:
    now = fingerprinter.of(case, suite.skills)

    def holds(trial: Trial) -> bool:
        has = trial.fingerprints
        if has is None or (has.judge and entry.rubric != rubric_digest(suite)):
            return False
        return (has.case, has.checks) == (now.case, now.checks) and (trial.arm != "skill" or has.skills == now.skills)

    return not all(holds(trial) for trials in entry.arms.values() for trial in trials)


def _case(reader: Reader, ledger: SuiteResults, model: str, id: str) -> CaseResult:
    entry = ledger.cases[model, id]
    arms = {
        arm: tuple(reader.whole(Slot.of_trial(ledger.suite, trial), trial) or trial for trial in trials)
        for arm, trials in entry.arms.items()
    }
    trials, baseline = arms.get("skill", ()), arms.get("baseline", ())
    return CaseResult(
        suite=ledger.suite,
        id=id,
        model=model,
        trials=trials,
        baseline=baseline,
        policy=entry.policy,
        stale=bool(entry.outdated),
    )


def _trigger(reader: Reader, result: TriggerResult) -> TriggerResult:
    slot = Slot.of_trigger(result)
    return evolve(result, attempts=[reader.whole(slot, run) or run for run in result.attempts])
