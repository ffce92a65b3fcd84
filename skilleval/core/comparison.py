"""Comparing results with earlier ones, case by case, so that added or edited cases don't count as changes."""

from collections.abc import Iterable, Sequence

from attrs import frozen

from skilleval.core.case_result import CaseResult, known_digests
from skilleval.core.results import Results
from skilleval.core.text import excerpt, listing
from skilleval.core.trial import agent_of
from skilleval.core.trigger_result import TriggerResult, harness_of
from skilleval.core.verdict import Status

_SuiteAndModel = tuple[str, str]
Item = CaseResult | TriggerResult


@frozen
class Comparison:
    """How the results of one suite on one model differ from earlier ones.

    Attributes:
        cases, triggers: Those that were graded both times, as pairs with the earlier result first.
        edited: The cases whose task or grading has changed since.
        new: The cases and triggers that have no earlier result.
        other_harness: Says which harnesses made the two results, if they are not the same.
    """

    cases: tuple[tuple[CaseResult, CaseResult], ...]
    triggers: tuple[tuple[TriggerResult, TriggerResult], ...]
    edited: tuple[CaseResult, ...]
    new: tuple[Item, ...]
    other_harness: str | None = None

    @property
    def regressed(self) -> list[tuple[Item, Item]]:
        return self._with_statuses(Status.PASS, Status.FAIL)

    @property
    def fixed(self) -> list[tuple[Item, Item]]:
        return self._with_statuses(Status.FAIL, Status.PASS)

    def _with_statuses(self, before: Status, now: Status) -> list[tuple[Item, Item]]:
        pairs: tuple[tuple[Item, Item], ...] = (*self.cases, *self.triggers)
        return [pair for pair in pairs if (pair[0].status, pair[1].status) == (before, now)]


def by_suite_and_model(results: Results) -> dict[_SuiteAndModel, Results]:
    """Split the cases and triggers by suite and model. The models of one suite are next to each other."""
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
    """Compare two results, each of which holds one suite on one model."""
    cases = {case.id: case for case in before.cases}
    triggers = {_trigger_key(trigger): trigger for trigger in before.triggers}
    case_pairs = [(cases[case.id], case) for case in now.cases if case.id in cases]
    trigger_pairs = [
        (triggers[_trigger_key(trigger)], trigger) for trigger in now.triggers if _trigger_key(trigger) in triggers
    ]
    return Comparison(
        cases=tuple(pair for pair in case_pairs if _all_graded(pair) and not _was_edited(*pair)),
        triggers=tuple(pair for pair in trigger_pairs if _all_graded(pair)),
        edited=tuple(case for earlier, case in case_pairs if _was_edited(earlier, case)),
        new=(
            *(case for case in now.cases if case.id not in cases),
            *(trigger for trigger in now.triggers if _trigger_key(trigger) not in triggers),
        ),
        other_harness=_other_harness([*case_pairs, *trigger_pairs]),
    )


def harness_names(items: Iterable[Item]) -> list[str]:
    """The names of the harnesses that made these results, where they are known."""
    names: set[str | None] = set()
    for item in items:
        if isinstance(item, CaseResult):
            names.update(agent.name for agent in map(agent_of, (*item.trials, *item.baseline)) if agent)
        else:
            names.add(harness_of(item))
    return sorted(filter(None, names))


def stale_by_reason(items: Iterable[Item]) -> dict[str, list[str]]:
    """The names of the stale cases and queries, by what has changed."""
    found: dict[str, list[str]] = {}
    for item in items:
        if item.stale:
            found.setdefault(item.why_stale or "its inputs changed", []).append(item_name(item))
    return found


def _other_harness(pairs: Sequence[tuple[Item, Item]]) -> str | None:
    for before, now in ((harness_names([before]), harness_names([now])) for before, now in pairs):
        if before and now and before != now:
            return f"the previous results ran on {listing(before)}, and these on {listing(now)}"
    return None


def item_name(item: Item) -> str:
    """Name a case by its id, or a trigger by its query."""
    return item.id if isinstance(item, CaseResult) else excerpt(item.query, 120)


def describe_tally(*items: Item) -> str:
    """Format the counts behind the status of one trigger, or of any number of cases."""
    if isinstance(trigger := items[0], TriggerResult):
        return f"opened in {trigger.hits:,}/{trigger.runs:,}"
    statuses = [trial.status for case in items if isinstance(case, CaseResult) for trial in case.trials]
    passed, graded = statuses.count(Status.PASS), sum(status.graded for status in statuses)
    return f"{passed:,}/{graded:,}" + (f" ({graded:,} of {len(statuses):,} graded)" if graded < len(statuses) else "")


def _trigger_key(trigger: TriggerResult) -> tuple[str, str, bool]:
    return trigger.skill, trigger.query, trigger.should_trigger


def _all_graded(pair: Sequence[Item]) -> bool:
    return all(item.status.graded for item in pair)


def _was_edited(before: CaseResult, now: CaseResult) -> bool:
    """Whether the task, the checks, the judge or the policy changed, so that the results can't be compared.

    A changed skill or agent doesn't count: measuring that is the purpose of a comparison.
    """
    for part in ("case", "checks", "judge"):
        old, new = (known_digests(case.trials, part) for case in (before, now))
        if old and new and old.isdisjoint(new):
            return True
    return before.policy != now.policy
