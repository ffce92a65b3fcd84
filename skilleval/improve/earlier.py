"""Results that the caller already has."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.core.trial import Fingerprints, Trial
from skilleval.core.verdict import Status
from skilleval.fingerprints.parts import harness_digest, judge_digest
from skilleval.harnesses.base import Harness
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter

ResultsLike: TypeAlias = Results | Run | Sequence[Run] | ResultStore | None


def results_of(suite: Suite, given: ResultsLike) -> Results:
    """The part that is about this suite's triggers and present cases, which may be empty."""
    if given is None:
        return Results()
    if isinstance(given, Results | ResultStore):
        return _about(suite, given if isinstance(given, Results) else given.load(suite))
    runs = [given] if isinstance(given, Run) else given
    if not (isinstance(runs, list | tuple) and all(isinstance(run, Run) for run in runs)):
        raise ArgumentError(
            "results takes what run_suite returned, a ResultStore(folder), its history() or one run of that, "
            f"not {type(given).__name__}."
        )
    newest_first = (_about(suite, run.results) for run in sorted(runs, key=lambda run: run.started, reverse=True))
    return next((found for found in newest_first if found.cases or (found.triggers and not suite.cases)), Results())


def _about(suite: Suite, results: Results) -> Results:
    ids = {case.id for case in suite.cases}
    return evolve(
        results,
        cases=tuple(case for case in results.cases if case.suite == suite.name and case.id in ids),
        triggers=tuple(trigger for trigger in results.triggers if trigger.suite == suite.name),
    )


def still_current(
    results: Results, suite: Suite, harnesses: Sequence[Harness], judge: object, trials: int, hide: Iterable[Path]
) -> list[CaseResult]:
    """The first `trials` trials of each case that has so many on all its models, made with today's inputs."""
    fingerprinter, known = Fingerprinter(hide), {(result.model, result.id): result for result in results.cases}
    agents = {harness.model: harness_digest(harness) for harness in harnesses if results.cases}
    found: list[CaseResult] = []
    for case in suite.cases:
        models, own = [model for model in agents if suite.allows(model, case)], []
        for result in filter(None, (known.get((model, case.id)) for model in models)):
            wanted = fingerprinter.of(case, suite.skills, agent=agents[result.model], judge=judge_digest(judge))
            first = tuple(evolve(trial, reused=True) for trial in result.trials[:trials])
            if len(first) == trials and all(_holds(trial, wanted) for trial in first):
                own.append(
                    CaseResult(suite=suite.name, id=case.id, model=result.model, trials=first, policy=case.policy)
                )
        found += own if len(own) == len(models) else ()
    return found


def _holds(trial: Trial, wanted: Fingerprints) -> bool:
    """Nothing shows that a harness without a fingerprint is the same, or that a skipped check would be skipped now."""
    has, whole = trial.fingerprints, trial.status.graded and all(v.status is not Status.SKIP for v in trial.verdicts)
    return bool(whole and has and wanted.agent and has.seen == wanted.seen and has.graded_as(wanted))
