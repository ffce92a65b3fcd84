"""What a reader has to know about how one suite's results on one model came about. The gate and reports say it."""

from collections.abc import Iterator, Sequence

from skilleval.core.case_result import CaseResult, has_different_agents, known_digests
from skilleval.core.comparison import Item, harness_names, item_name
from skilleval.core.text import listing
from skilleval.core.trial import NO_JUDGE, incomplete_checks
from skilleval.core.trigger_result import TriggerResult
from skilleval.core.verdict import Status

PASSED_ON_RETRY = "passed on retry"


def retried(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> Iterator[str]:
    items: list[Item] = [*cases, *triggers]
    items = [item for item in items if item.retries and item.status is Status.FAIL]
    if names := [item_name(item) for item in items if item.passed_on_retry]:
        yield f"{PASSED_ON_RETRY}, and counted as failed, since nothing had changed: {listing(names)}"
    if names := [item_name(item) for item in items if not item.passed_on_retry]:
        yield f"retried, and did not pass: {listing(names)}"


def not_graded_in_full(cases: Sequence[CaseResult]) -> Iterator[str]:
    by_cause: dict[str, dict[str, None]] = {}
    for case in cases:
        for trial in filter(incomplete_checks, case.trials):
            lacks_judge = trial.fingerprints and trial.fingerprints.judge == NO_JUDGE
            cause = "there was no judge" if lacks_judge else "a program that they need was not installed"
            by_cause.setdefault(cause, {})[case.id] = None
    yield from (f"checks were skipped in {listing(ids)}, since {cause}" for cause, ids in by_cause.items())


def different_agents(cases: Sequence[CaseResult]) -> str | None:
    """Say which cases have no lift because their arms ran on different agents."""
    ids = [case.id for case in cases if has_different_agents(case)]
    return f"the two arms of {listing(ids)} ran on different agents or sandbox options" if ids else None


def mixed_harnesses(cases: Sequence[CaseResult], triggers: Sequence[TriggerResult]) -> Iterator[str]:
    if len(names := harness_names((*cases, *triggers))) > 1:
        yield f"these results are from different harnesses: {listing(names)}"
    elif len({frozenset(known_digests(case.trials, "agent")) for case in cases if not case.stale} - {frozenset()}) > 1:
        yield "these results are from different versions or settings of the harness"
