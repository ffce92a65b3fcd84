"""Results held against earlier ones, case by case, so that a suite that grew or changed is not taken for a change."""

from collections.abc import Sequence

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.results import Results
from skilleval.core.text import excerpt
from skilleval.core.trial import UNKNOWN_JUDGE
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status

SuiteAndModel = tuple[str, str]
"""A suite's name and a model."""

Item = CaseResult | TriggerResult


@frozen
class Comparison:
    """One suite on one model. `cases` and `triggers` pair what was graded both times, the earlier result first.

    `edited` are the cases that were asked or checked differently then, and `new` what has no earlier result.
    """

    cases: tuple[tuple[CaseResult, CaseResult], ...]
    triggers: tuple[tuple[TriggerResult, TriggerResult], ...]
    edited: tuple[CaseResult, ...]
    new: tuple[Item, ...]

    @property
    def regressed(self) -> list[tuple[Item, Item]]:
        return self._went(Status.PASS, Status.FAIL)

    @property
    def fixed(self) -> list[tuple[Item, Item]]:
        return self._went(Status.FAIL, Status.PASS)

    def _went(self, before: Status, now: Status) -> list[tuple[Item, Item]]:
        pairs: tuple[tuple[Item, Item], ...] = (*self.cases, *self.triggers)
        return [pair for pair in pairs if (pair[0].status, pair[1].status) == (before, now)]


def by_suite_and_model(results: Results) -> dict[SuiteAndModel, Results]:
    """The cases and triggers of each suite on each model, a suite's models together."""
    suites: dict[str, dict[str, tuple[list[CaseResult], list[TriggerResult]]]] = {}
    for case in results.cases:
        suites.setdefault(case.suite, {}).setdefault(case.model, ([], []))[0].append(case)
    for trigger in results.triggers:
        suites.setdefault(trigger.suite, {}).setdefault(trigger.model, ([], []))[1].append(trigger)
    return {
        (suite, model): Results(cases=tuple(cases), triggers=tuple(triggers))
        for suite, models in suites.items()
        for model, (cases, triggers) in models.items()
    }


def compare(now: Results, before: Results) -> Comparison:
    """Both hold one suite on one model."""
    cases = {case.id: case for case in before.cases}
    triggers = {_query(trigger): trigger for trigger in before.triggers}
    known = [(cases[case.id], case) for case in now.cases if case.id in cases]
    asked = [(triggers[_query(trigger)], trigger) for trigger in now.triggers if _query(trigger) in triggers]
    return Comparison(
        cases=tuple(pair for pair in known if _graded(pair) and not _edited(*pair)),
        triggers=tuple(pair for pair in asked if _graded(pair)),
        edited=tuple(case for earlier, case in known if _edited(earlier, case)),
        new=(
            *(case for case in now.cases if case.id not in cases),
            *(trigger for trigger in now.triggers if _query(trigger) not in triggers),
        ),
    )


def item_name(item: Item) -> str:
    return item.id if isinstance(item, CaseResult) else excerpt(item.query, 120)


def describe_tally(*items: Item) -> str:
    """The count behind the status of one trigger, or of any number of cases."""
    if isinstance(trigger := items[0], TriggerResult):
        return f"opened in {trigger.hits:,}/{trigger.runs:,}"
    statuses = [trial.status for case in items if isinstance(case, CaseResult) for trial in case.trials]
    passed, graded = statuses.count(Status.PASS), sum(status.graded for status in statuses)
    return f"{passed:,}/{graded:,}" + (f" ({graded:,} of {len(statuses):,} graded)" if graded < len(statuses) else "")


def _query(trigger: TriggerResult) -> tuple[str, str, bool]:
    return trigger.skill, trigger.query, trigger.should_trigger


def _graded(pair: Sequence[Item]) -> bool:
    return all(item.status.graded for item in pair)


def _edited(before: CaseResult, now: CaseResult) -> bool:
    """A changed skill or agent is what a comparison is for. A changed task, check or judge spoils it."""
    for part in ("case", "checks", "judge"):
        then, since = (_digests(case, part) for case in (before, now))
        if then and since and then.isdisjoint(since):
            return True
    return before.policy != now.policy


def _digests(case: CaseResult, part: str) -> set[str]:
    found = {getattr(trial.fingerprints, part, "") for trial in case.trials if trial.status.graded}
    return found - {"", UNKNOWN_JUDGE}
