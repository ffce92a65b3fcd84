"""Bringing a suite's committed file up to date with a run."""

from collections import Counter
from collections.abc import Iterator, Sequence

from skilleval.core.case_result import CaseResult
from skilleval.core.results import Results
from skilleval.core.trial import Trial
from skilleval.fingerprints.parts import rubric_digest
from skilleval.store import committed
from skilleval.store.brief import Briefer
from skilleval.store.completing import Completer
from skilleval.store.deletions import drop_deleted, drop_uncoded
from skilleval.store.ledger import CaseEntry, Ledger, Query, drop_unpaired_baseline, put_arm, put_trigger, signature
from skilleval.store.places import Places
from skilleval.store.records import Slot


def commit(
    places: Places, format: committed.Format | None, name: str, results: Results, given: Completer
) -> list[Slot]:
    """Write the part of `results` that is the suite `name`'s, and return the slots that the file now answers for."""
    suite, taken = given.suite(name), list[Slot]()
    briefer = Briefer(places.root, suite, given.secrets)
    with committed.editing(places, name, format) as ledger:
        for case in results.cases:
            if case.suite == name and (case.trials or case.baseline):
                taken += _put_case(ledger, case, briefer, given)
        triggers = {(result.model, Query.of(result)): result for result in results.triggers if result.suite == name}
        for (model, query), result in triggers.items():
            taken += [Slot.of_trigger(result)] if put_trigger(ledger, briefer.trigger(result)) else []
            if (opposite := (model, query._replace(should_trigger=not query.should_trigger))) not in triggers:
                ledger.triggers.pop(opposite, None)
            if suite:
                (ledger.coded.discard if suite.sources else ledger.coded.add)(query)
        if suite:
            drop_deleted(ledger, suite)
            drop_uncoded(ledger, given.suites[name])
        findings = [finding for origin, finding in results._origins if origin == name]
        if findings or any(known.name == name for known in results._suites):
            ledger.findings = briefer.findings(findings)
    return taken


def _put_case(ledger: Ledger, case: CaseResult, briefer: Briefer, given: Completer) -> Iterator[Slot]:
    entry = ledger.cases.setdefault((case.model, case.id), CaseEntry(coded=True))
    entry.policy = case.policy
    if written := given.cases.get((case.suite, case.id)):
        entry.coded = written.source is None
    for trials in filter(None, (case.trials, case.baseline)):
        arm, outdated = trials[0].arm, entry.outdated
        if _adds_nothing(trials, entry) or put_arm(entry, arm, briefer.arm(trials), f'"{case.id}" on {case.model}'):
            entry.outdated = outdated if case.stale else outdated - {arm}
            yield Slot.of_trial(case.suite, trials[0])
            if trials is case.trials and (suite := given.suite(case.suite)):
                entry.rubric = rubric_digest(suite)
    if not case.baseline:
        drop_unpaired_baseline(entry)


def _adds_nothing(trials: Sequence[Trial], entry: CaseEntry) -> bool:
    """A sweep with fewer trials reuses some of an arm. The others are paid for too, so they stay."""
    if not all(trial.reused for trial in trials):
        return False
    return Counter(map(signature, trials)) <= Counter(map(signature, entry.arms.get(trials[0].arm, ())))
