"""Putting the results of a run into a suite's committed entries."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from attrs import evolve

from skilleval.core.case_result import CaseResult, known_digests
from skilleval.core.results import Results, finding_origins, suites_of
from skilleval.core.suite import Suite
from skilleval.core.trial import NO_JUDGE, Trial
from skilleval.core.trigger_result import TriggerResult
from skilleval.fingerprints.freshness import Freshness
from skilleval.fingerprints.parts import rubric_digest
from skilleval.store import entries
from skilleval.store.entries import CaseEntry, Query, SuiteResults, signature
from skilleval.store.history import Slot
from skilleval.store.summarizer import Summarizer


class LeftOut(NamedTuple):
    """What a sweep did not cover.

    `cases` and `queries` are the stale results that `only=` left out, by suite, model, and the id or the query.
    It `is_by_result` if they were left out because they had passed.
    """

    cases: dict[tuple[str, str, str], Freshness]
    queries: dict[tuple[str, str, Query], Freshness]
    has_judge: bool
    is_by_result: bool


class Update:
    """Updates one suite's entries. `parts` are the suites that go by its name, as far as they are known.

    Attributes:
        settled: The slots whose results need no resuming: the entries have them, or must not have them.
        refused: The cases whose trials would have erased real verdicts.
    """

    def __init__(self, stored: SuiteResults, parts: Sequence[Suite], summarizer: Summarizer) -> None:
        self._stored, self._parts, self._summarizer = stored, parts, summarizer
        self._suite = parts[-1] if parts else None
        self._cases = {case.id: case for suite in parts for case in suite.cases}
        self._measured: set[str] = set()  # The models that have got a new result.
        self._has_no_judge = False
        self.settled: list[Slot] = []
        self.refused: list[CaseResult] = []

    def apply(self, results: Results, left_out: LeftOut | None) -> None:
        """Without `left_out`, the results were made without a look at the store, and may be fewer than it has."""
        stored, name = self._stored, self._stored.suite
        self._has_no_judge = left_out is not None and not left_out.has_judge
        for case in results.cases:
            if case.suite == name and (case.trials or case.baseline):
                self._put_case(case, keeps_more=left_out is None)
            elif case.suite == name and case.retries and (entry := stored.cases.get((case.model, case.id))):
                self._put_retries(entry, case)
                self.settled.append(Slot.of_trial(name, case.retries[0]))
        triggers = {(result.model, Query.of(result)): result for result in results.triggers if result.suite == name}
        for (model, query), result in triggers.items():
            self._put_trigger(result, keeps_more=left_out is None)
            if (opposite := (model, query._replace(should_trigger=not query.should_trigger))) not in triggers:
                stored.triggers.pop(opposite, None)
        if left_out:
            self._mark(left_out)
        if self._suite:
            entries.drop_deleted(stored, self._suite)
            entries.drop_deleted_from_code(stored, self._parts)
        findings = [finding for origin, finding in finding_origins(results) if origin == name]
        if findings or any(each.name == name for each in suites_of(results)):
            stored.findings = self._summarizer.findings(findings)

    def _put_case(self, case: CaseResult, *, keeps_more: bool) -> None:
        entry = self._stored.cases.setdefault((case.model, case.id), CaseEntry(coded=True))
        entry.policy = case.policy
        if written := self._cases.get(case.id):
            entry.coded = written.source is None
        arms = {
            trials[0].arm: self._summarizer.arm(trials)
            for trials in (case.trials, case.baseline)
            if trials and not _is_stored_already(trials, entry)
        }
        if any(entries.would_erase_verdicts(entry.arms.get(arm, ()), trials) for arm, trials in arms.items()):
            self.settled += (Slot.of_trial(case.suite, trials[0]) for trials in (case.trials, case.baseline) if trials)
            self.refused.append(case)
            return
        for trials in filter(None, (case.trials, case.baseline)):
            arm, outdated = trials[0].arm, entry.outdated
            if new := arms.get(arm):
                new = entries.with_kept_trials(entry.arms.get(arm, ()), new) if keeps_more else new
                if not entries.put_arm(entry, arm, new, f'"{case.id}" on {case.model}'):
                    continue
                self._measured.add(case.model)
            entry.outdated = outdated if case.stale else outdated - {arm}
            self.settled.append(Slot.of_trial(case.suite, trials[0]))
            if arm == "skill":
                self._put_with_skill_arm(entry, case)
        if not case.baseline and arms:
            entries.drop_unpaired_baseline(entry)

    def _put_with_skill_arm(self, entry: CaseEntry, case: CaseResult) -> None:
        entry.left_behind &= case.stale
        # A sweep without a judge reuses verdicts whatever the judge's settings are now, and says nothing about those.
        if self._suite and not (self._has_no_judge and known_digests(case.trials, "judge") - {NO_JUDGE}):
            entry.rubric = rubric_digest(self._suite)
        self._put_retries(entry, case)

    def _put_retries(self, entry: CaseEntry, case: CaseResult) -> None:
        is_graded = not case.retries or any(trial.status.graded for trial in case.retries)
        if is_graded and sorted(map(signature, entry.retries)) != sorted(map(signature, case.retries)):
            entry.retries = tuple(self._summarizer.arm(case.retries))

    def _put_trigger(self, result: TriggerResult, *, keeps_more: bool) -> None:
        query, new = Query.of(result), self._summarizer.trigger(result)
        old = self._stored.triggers.get((result.model, query))
        new = evolve(new, stale=result.stale and old is not None and old.stale)
        if entries.put_trigger(self._stored, entries.with_kept_runs(old, new) if keeps_more else new):
            self.settled.append(Slot.of_trigger(result))
            self._measured.update([] if all(run.reused for run in result.attempts) else [result.model])
        if self._suite:
            (self._stored.coded.discard if self._suite.sources else self._stored.coded.add)(query)

    def _mark(self, left_out: LeftOut) -> None:
        """Mark what is stale beside new results. `load` could not tell, and would mix the two."""
        name = self._stored.suite
        for (suite, model, id), freshness in left_out.cases.items():
            if suite == name and model in self._measured and (entry := self._stored.cases.get((model, id))):
                entry.left_behind |= left_out.is_by_result and freshness.needs_run
                if not freshness.changed.isdisjoint(("agent", "sandbox", "judge")):
                    entry.outdated = frozenset(entry.arms)
        for (suite, model, query), freshness in left_out.queries.items():
            result = self._stored.triggers.get((model, query))
            if (
                suite == name
                and model in self._measured
                and result
                and (left_out.is_by_result or "agent" in freshness.changed)
            ):
                self._stored.triggers[model, query] = evolve(result, stale=True)


def _is_stored_already(trials: Sequence[Trial], entry: CaseEntry) -> bool:
    """Whether these are only reused trials of the entry. Its other trials are paid for too, so they stay."""
    if not all(trial.reused for trial in trials):
        return False
    return Counter(map(signature, trials)) <= Counter(map(signature, entry.arms.get(trials[0].arm, ())))
