"""Results that the caller already has."""

from typing import TypeAlias

from attrs import evolve

from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.store.store import ResultStore

ResultsLike: TypeAlias = Results | Run | ResultStore | None


def results_of(suite: Suite, given: ResultsLike) -> Results:
    """The part that is about this suite's triggers and present cases, which may be empty."""
    if given is None:
        return Results()
    found = given.load(suite) if isinstance(given, ResultStore) else given.results if isinstance(given, Run) else given
    if not isinstance(found, Results):
        raise ArgumentError(
            f"results takes what run_suite returned, a ResultStore or a run of its history, not {type(given).__name__}."
        )
    ids = {case.id for case in suite.cases}
    return evolve(
        found,
        cases=tuple(case for case in found.cases if case.suite == suite.name and case.id in ids),
        triggers=tuple(trigger for trigger in found.triggers if trigger.suite == suite.name),
    )
