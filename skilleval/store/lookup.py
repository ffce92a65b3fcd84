"""Reading what a store has: for a sweep to reuse (`look_up`), and as `Results` for the caller (`load_results`)."""

import functools
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from attrs import Factory, define, evolve, frozen

from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.case import Case
from skilleval.core.case_result import CaseResult
from skilleval.core.results import Missing, Results, combine
from skilleval.core.skill import INSTALLS, Install
from skilleval.core.suite import Suite
from skilleval.core.text import encodable
from skilleval.core.trial import NO_JUDGE, Arm, Fingerprints, Trial, added_by, agent_of
from skilleval.core.trigger_result import TriggerResult, TriggerRun, harness_of
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import (
    LEFT_BEHIND,
    NOT_JUDGED,
    OUTDATED,
    Unknown,
    query_freshness,
    trial_freshness,
    why_stale,
)
from skilleval.fingerprints.parts import offer_digest, query_digest, rubric_digest, split_query_digest
from skilleval.loaders.arms import arms_of
from skilleval.store.entries import CaseEntry, Query, SuiteResults, queries_of, run_id
from skilleval.store.history import Reader, Slot, open_to_read, running_runs
from skilleval.store.paths import StorePaths
from skilleval.store.results_file import read_all_suites, read_suite
from skilleval.workspace.inputs import Fingerprinter


@frozen
class StoredTrial:
    """A stored trial, marked as reused. It is `interrupted` if its sweep didn't finish, so the next one resumes.

    If that sweep could still write its files, the trial is `committed` too. `left_behind` is as for its entry.
    """

    trial: Trial
    interrupted: bool
    committed: bool
    left_behind: bool = False


@frozen
class StoredRun:
    """Like `StoredTrial`, for a run of a query."""

    run: TriggerRun
    interrupted: bool
    committed: bool


@define
class StoredResults:
    """What a store has for one suite on one model.

    Each agent run appears once: those of interrupted sweeps first, and then the committed ones in their order.
    `triggers` are as they are committed, with their runs marked as reused.
    """

    _trials: dict[tuple[str, str], dict[str, StoredTrial]] = Factory(dict)
    _runs: dict[str, dict[str, StoredRun]] = Factory(dict)
    triggers: dict[Query, TriggerResult] = Factory(dict)

    def trials(self, case_id: str, arm: Arm) -> list[StoredTrial]:
        return [each for each in self._trials.get((case_id, arm), {}).values() if not each.trial.retry]

    def retries(self, case_id: str) -> list[StoredTrial]:
        return [each for each in self._trials.get((case_id, "skill"), {}).values() if each.trial.retry]

    def runs(self, query: str) -> list[StoredRun]:
        """The runs and retries of a query, whichever skill it is meant for and whether or not it should trigger."""
        return list(self._runs.get(query, {}).values())

    def every_trial(self) -> Iterator[Trial]:
        return (each.trial for by_id in self._trials.values() for each in by_id.values())

    def every_run(self) -> Iterator[TriggerRun]:
        return (each.run for by_id in self._runs.values() for each in by_id.values())

    def has_agent(self, digest: str) -> bool:
        """Whether the harness with this digest made any of these results."""
        of_runs = (split_query_digest(run.fingerprint or "")[1] for run in self.every_run())
        of_trials = (trial.fingerprints.agent for trial in self.every_trial() if trial.fingerprints)
        return digest in of_trials or any(agent.startswith(digest) for agent in of_runs)

    def harness_names(self, *, other_than: str) -> set[str]:
        """The names of the harnesses that made these results, except the one with this digest."""
        trials = (
            trial for trial in self.every_trial() if trial.fingerprints and trial.fingerprints.agent != other_than
        )
        triggers = (
            result
            for result in self.triggers.values()
            if not all(split_query_digest(run.fingerprint or "")[1].startswith(other_than) for run in result.attempts)
        )
        return {*(agent.name for agent in map(agent_of, trials) if agent), *filter(None, map(harness_of, triggers))}

    def add_trial(
        self, trial: Trial, *, interrupted: bool = False, committed: bool = False, left_behind: bool = False
    ) -> None:
        by_id = self._trials.setdefault((trial.case_id, trial.arm), {})
        known = by_id.get(trial.id) or StoredTrial(evolve(trial, reused=True, workspace=None), interrupted, False)
        by_id[trial.id] = evolve(known, committed=known.committed or committed, left_behind=left_behind)

    def add_run(self, query: str, run: TriggerRun, *, interrupted: bool = False, committed: bool = False) -> None:
        by_id = self._runs.setdefault(query, {})
        known = by_id.get(run_id(run)) or StoredRun(evolve(run, reused=True), interrupted, False)
        by_id[run_id(run)] = evolve(known, committed=known.committed or committed)


def look_up(directory: Path, suite: str, models: Iterable[str]) -> dict[str, StoredResults]:
    """Find what a store has for a suite, by model. It writes nothing, and raises `StoreError` for a damaged file."""
    paths = StorePaths(directory)
    committed = read_suite(paths, suite)
    found = {model: StoredResults() for model in models}
    with open_to_read(paths) as connection:
        reader, running = Reader(connection, paths), running_runs(connection, paths)
        for model, stored in found.items():
            _add_interrupted(stored, reader, suite, model, running)
            _add_committed(stored, reader, committed, model)
    return found


def _add_interrupted(stored: StoredResults, reader: Reader, suite: str, model: str, running: set[str]) -> None:
    for run, arm, item, data in reader.connection.execute(
        "SELECT run, arm, item, data FROM members JOIN records ON key = record "
        "WHERE pending AND suite = ? AND model = ? ORDER BY members.rowid DESC",
        (encodable(suite), encodable(model)),
    ):
        if run in running:
            continue
        if arm == "trigger":
            stored.add_run(json.loads(item)[1], reader.parse(data, TriggerRun), interrupted=True)
        # A trial that got no answer has nothing to reuse, and would pass for one of the case's results.
        elif (trial := reader.parse(data, Trial)).status is not Status.ERROR or trial.changes:
            stored.add_trial(trial, interrupted=True)


def _add_committed(stored: StoredResults, reader: Reader, committed: SuiteResults, model: str) -> None:
    for (its_model, id), entry in committed.cases.items():
        for summaries in filter(None, (*entry.arms.values(), entry.retries)) if its_model == model else ():
            known = (*stored.trials(id, summaries[0].arm), *stored.retries(id))
            used = {each.trial.id for each in known} | {summary.id for summary in (*summaries, *entry.retries)}
            slot = Slot.of_trial(committed.suite, summaries[0])
            for summary in summaries:
                # A rerun that changes nothing leaves another machine's trials in the file. Its own can replace them.
                unused = (trial for trial in reader.alike(slot, summary) if trial.id not in used)
                trial = reader.whole(slot, summary) or next((t for t in unused if t.retry == summary.retry), summary)
                used.add(trial.id)
                is_behind = entry.left_behind and trial.arm == "skill"
                stored.add_trial(evolve(trial, _added=added_by(summary)), committed=True, left_behind=is_behind)
    for (its_model, query), result in committed.triggers.items():
        if its_model == model:
            whole = _whole_trigger(reader, result)
            runs, retries = ([evolve(run, reused=True) for run in own] for own in (whole.attempts, whole.retries))
            stored.triggers[query] = evolve(result, attempts=runs, retries=retries)
            for run in (*runs, *retries):
                stored.add_run(query.query, run, committed=True)


def load_results(paths: StorePaths, suites: Sequence[Suite] | None) -> Results:
    """Read the committed files: all of them, or those of these suites with their stale and missing results marked."""
    with open_to_read(paths) as connection:
        reader = Reader(connection, paths)
        if suites is None:
            return combine(_all_results(reader, committed) for committed in read_all_suites(paths))
        files = [read_suite(paths, suite.name) for suite in suites]
        models = sorted({model for committed in files for model, _ in (*committed.cases, *committed.triggers)})
        return combine(_results_for(suite, reader, file, models) for suite, file in zip(suites, files, strict=True))


def _all_results(reader: Reader, committed: SuiteResults) -> Results:
    return Results(
        cases=tuple(_whole_case(reader, committed, *key) for key in committed.cases),
        triggers=tuple(_whole_trigger(reader, result) for result in committed.triggers.values()),
        findings=committed.findings,
        origins=tuple((committed.suite, finding) for finding in committed.findings),
    )


def _results_for(suite: Suite, reader: Reader, committed: SuiteResults, models: Sequence[str]) -> Results:
    fingerprinter, queries = Fingerprinter(), dict.fromkeys(queries_of(suite))
    offer = offer_digest((*suite.skills, *suite.neighbours)) if queries else ""
    installation = functools.cache(lambda install: arms_of(suite, install)[0])

    def fingerprints(case: Case, install: Install, judge: str) -> Fingerprints:
        return fingerprinter.of(case, installation(install), judge=judge)

    cases, triggers = [], []
    for model in models:
        for case in suite.cases:
            if (entry := committed.cases.get((model, case.id))) and suite.allows(model, case):
                why = _why_stale(entry, suite, functools.partial(fingerprints, case))
                whole = _whole_case(reader, committed, model, case.id)
                cases.append(evolve(whole, policy=case.policy, stale=why is not None, why_stale=why))
        for query in queries if suite.allows(model) else ():
            if result := committed.triggers.get((model, query)):
                now, whole_trigger = query_digest(query.query, offer), _whole_trigger(reader, result)
                why = why_stale(query_freshness(run, now, unknown=["agent"]) for run in result.attempts)
                triggers.append(evolve(whole_trigger, stale=True, why_stale=why) if why else whole_trigger)
    missing = tuple(_missing(committed, suite, models))
    return evolve(Results.from_trials(suite, ()), cases=tuple(cases), triggers=tuple(triggers), missing=missing)


def _why_stale(entry: CaseEntry, suite: Suite, fingerprints: Callable[[Install, str], Fingerprints]) -> str | None:
    """Compare an entry with the suite's files. What a run is given (harness, options, judge, baseline) is unknown.

    Of the judge, only the suite's own settings are known. While they are unchanged, any judge will do, as for a sweep
    that has none.
    """
    judge = NO_JUDGE if entry.rubric == rubric_digest(suite) and not entry.awaits_judge else ""
    of_run: Unknown = ("agent", "sandbox", "hide")
    reasons = []
    for install in INSTALLS:  # Which `install=` the run had is not stored, so the entry is fresh if it is under any.
        current = fingerprints(install, judge)
        reasons.append(
            why_stale(
                trial_freshness(trial, current, unknown=of_run if arm == "skill" else (*of_run, "skills"))
                for arm, trials in entry.arms.items()
                for trial in trials
            )
        )
        if reasons[-1] is None:
            return _why_marked(entry)
    return reasons[0]


def _why_marked(entry: CaseEntry) -> str | None:
    return LEFT_BEHIND.reason if entry.left_behind else OUTDATED.reason if entry.outdated else None


def _missing(committed: SuiteResults, suite: Suite, models: Sequence[str]) -> Iterator[Missing]:
    """What has no result, on each model that one of the suites has results for and that this one allows."""
    # A preloaded sweep keeps its triggers under the model's own name, and is no reason to expect normal trials.
    own = {model for model, _ in committed.cases}
    of_triggers = list(dict.fromkeys(map(without_preload_suffix, models)))
    of_cases = [model for model in of_triggers if model in own or with_preload_suffix(model) not in own]
    of_cases += sorted(filter(is_preloaded, own))
    for case in suite.cases:
        for model in [model for model in of_cases if suite.allows(model, case)] or [""]:
            if "skill" not in committed.cases.get((model, case.id), CaseEntry()).arms:
                yield Missing(suite=suite.name, model=model or None, case=case.id)
    for query in queries_of(suite):
        for model in [model for model in of_triggers if suite.allows(model)] or [""]:
            if (model, query) not in committed.triggers:
                yield Missing(suite=suite.name, model=model or None, query=query.query)


def _whole_case(reader: Reader, committed: SuiteResults, model: str, id: str) -> CaseResult:
    """A case's result, with the conversations and files of those trials that the history has."""
    entry = committed.cases[model, id]

    def whole(trials: Iterable[Trial]) -> tuple[Trial, ...]:
        return tuple(reader.whole(Slot.of_trial(committed.suite, trial), trial) or trial for trial in trials)

    why = _why_marked(entry) or (NOT_JUDGED if entry.awaits_judge else None)
    return CaseResult(
        suite=committed.suite,
        id=id,
        model=model,
        trials=whole(entry.arms.get("skill", ())),
        baseline=whole(entry.arms.get("baseline", ())),
        retries=whole(entry.retries),
        policy=entry.policy,
        stale=why is not None,
        why_stale=why,
        _left_behind=entry.left_behind,
    )


def _whole_trigger(reader: Reader, result: TriggerResult) -> TriggerResult:
    slot = Slot.of_trigger(result)
    attempts, retries = ([reader.whole(slot, run) or run for run in runs] for runs in (result.attempts, result.retries))
    return evolve(result, attempts=attempts, retries=retries, why_stale=OUTDATED.reason if result.stale else None)
