"""Committed files as `Results`, held against the suites as they are now."""

from collections.abc import Iterator, Sequence

from attrs import evolve

from skilleval.core.activation import is_preloaded, with_preload_suffix, without_preload_suffix
from skilleval.core.case import Case
from skilleval.core.case_result import CaseResult
from skilleval.core.results import Missing, Results, combine
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult
from skilleval.fingerprints.parts import offer_digest, query_digest, rubric_digest
from skilleval.store import committed, database
from skilleval.store.deletions import queries_of
from skilleval.store.ledger import CaseEntry, Ledger
from skilleval.store.places import Places
from skilleval.store.records import Reader, Slot
from skilleval.workspace.inputs import Fingerprinter


def load(places: Places, suites: Sequence[Suite] | None) -> Results:
    with database.reading(places) as connection:
        reader = Reader(connection, places)
        if suites is None:
            return combine(_everything(reader, ledger) for ledger in committed.read_all(places))
        ledgers = [committed.read(places, suite.name) for suite in suites]
        models = sorted({model for ledger in ledgers for model, _ in (*ledger.cases, *ledger.triggers)})
        return combine(_against(reader, *pair, models) for pair in zip(ledgers, suites, strict=True))


def _everything(reader: Reader, ledger: Ledger) -> Results:
    return Results(
        cases=tuple(_case(reader, ledger, *key) for key in ledger.cases),
        triggers=tuple(_trigger(reader, result) for result in ledger.triggers.values()),
        findings=ledger.findings,
        origins=tuple((ledger.suite, finding) for finding in ledger.findings),
    )


def _against(reader: Reader, ledger: Ledger, suite: Suite, models: Sequence[str]) -> Results:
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


def _missing(ledger: Ledger, suite: Suite, models: Sequence[str]) -> Iterator[Missing]:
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


def _case(reader: Reader, ledger: Ledger, model: str, id: str) -> CaseResult:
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
