"""The `suite` and `results` arguments that the jobs of this package share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.core.trial import NO_JUDGE, Fingerprints, Trial
from skilleval.core.verdict import Status
from skilleval.fingerprints.freshness import trial_freshness
from skilleval.fingerprints.parts import harness_digest, judge_digest
from skilleval.harnesses.base import Harness
from skilleval.loaders.arms import arms_of
from skilleval.runner.options import SuitesLike, as_suites
from skilleval.runner.plan import default_install
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter

ResultsLike: TypeAlias = Results | Run | Sequence[Run] | ResultStore | None


def results_of(suite: Suite, given: ResultsLike) -> Results:
    """Pick the given results that are about this suite's triggers and current cases. There may be none."""
    if given is None:
        return Results()
    if isinstance(given, Results | ResultStore):
        return _for_suite(suite, given if isinstance(given, Results) else given.load(suite))
    runs = [given] if isinstance(given, Run) else given
    if not (isinstance(runs, list | tuple) and all(isinstance(run, Run) for run in runs)):
        raise ArgumentError(
            "results takes what run_suite returned, a ResultStore(folder), its history() or one run of that, "
            f"not {type(given).__name__}."
        )
    newest_first = (_for_suite(suite, run.results) for run in sorted(runs, key=lambda run: run.started, reverse=True))
    return next((found for found in newest_first if found.cases or (found.triggers and not suite.cases)), Results())


def _for_suite(suite: Suite, results: Results) -> Results:
    ids = {case.id for case in suite.cases}
    return evolve(
        results,
        cases=tuple(case for case in results.cases if case.suite == suite.name and case.id in ids),
        triggers=tuple(trigger for trigger in results.triggers if trigger.suite == suite.name),
    )


def fresh_results(
    results: Results,
    suite: Suite,
    harnesses: Sequence[Harness],
    judge: object,
    trials: int,
    hide: Iterable[Path],
    allow: Sequence[Path],
    sandbox: str,
) -> list[CaseResult]:
    """The first `trials` trials of each case that has that many fresh ones on all its models. `sandbox` is a digest."""
    fingerprinter, known = Fingerprinter(hide), {(result.model, result.id): result for result in results.cases}
    agents = {harness.model: harness_digest(harness, allow) for harness in harnesses if results.cases}
    installed = {harness.model: arms_of(suite, default_install(suite, harness))[0] for harness in harnesses}
    found: list[CaseResult] = []
    for case in suite.cases:
        models, own = [model for model in agents if suite.allows(model, case)], []
        for result in filter(None, (known.get((model, case.id)) for model in models)):
            wanted = fingerprinter.of(
                case, installed[result.model], agent=agents[result.model], judge=judge_digest(judge), sandbox=sandbox
            )
            first = tuple(evolve(trial, reused=True) for trial in result.trials[:trials])
            if len(first) == trials and all(_is_reusable(trial, wanted) for trial in first):
                own.append(
                    CaseResult(suite=suite.name, id=case.id, model=result.model, trials=first, policy=case.policy)
                )
        found += own if len(own) == len(models) else ()
    return found


def _is_reusable(trial: Trial, wanted: Fingerprints) -> bool:
    """Whether a trial can stand for a new one. It can't if its harness has no fingerprint, or a check was skipped."""
    complete = trial.status.graded and all(v.status is not Status.SKIP for v in trial.verdicts)
    # The trials after the change would lack the verdicts of a judge that is no longer there.
    is_judged_alike = wanted.judge != NO_JUDGE or not (trial.fingerprints and trial.fingerprints.judge)
    return complete and is_judged_alike and bool(wanted.agent) and trial_freshness(trial, wanted).is_fresh


def suites_to_improve(given: SuitesLike) -> list[Suite]:
    """Load the suites. A pytest file gets its own error, since `stability` and `promote` do take those."""
    if isinstance(given, str | os.PathLike) and os.fspath(given).partition("::")[0].endswith(".py"):
        raise ArgumentError(
            f"{given} is Python, and this needs to see each case's prompt and checks. "
            "Write the test as a Case and pass its Suite. pytest can still run it, through suite_tests(suite)."
        )
    return as_suites(given)
