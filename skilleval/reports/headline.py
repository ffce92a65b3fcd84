"""The verdict on everything, which every report gives in the same words."""

from attrs import evolve

from skilleval.core.finding import error_findings
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.text import counted
from skilleval.core.trigger_result import run_errors
from skilleval.core.verdict import Status
from skilleval.reports.blocks import Statement
from skilleval.reports.figures import Tally, tally


def status(results: Results) -> Status:
    """A pass exactly when `results.passed`."""
    if results.passed:
        return Status.PASS
    seen = {case.status for case in results.cases} | {trigger.status for trigger in results.triggers}
    seen |= {counts_as for counts_as, _ in error_findings(results.findings)}
    return next((worst for worst in (Status.FAIL, Status.ERROR) if worst in seen), Status.SKIP)


def counts(results: Results) -> str:
    """What is behind the status, and whatever else nobody should have to read further for."""
    cases, trials = tally(case.status for case in results.cases), tally(t.status for t in every_trial(results))
    queries, found = (
        tally(t.status for t in results.triggers),
        tally(each for each, _ in error_findings(results.findings)),
    )
    graded = queries.graded or any(trial.status.graded for case in results.cases for trial in case.trials)
    broken = len({run.id for t in results.triggers for run in t.attempts if run_errors(evolve(t, attempts=[run]))})
    parts = (
        (queries.total, _passed(queries, "trigger")),
        (cases.total, _passed(cases, "case")),
        (trials.errors, f"{trials.errors:,} of {counted(trials.total, 'trial')} in error"),
        (found.failed, f"{counted(found.failed, 'error')} among the findings"),
        (not graded, "nothing was graded"),
        (broken, f"{broken:,} of {counted(len(every_run(results.triggers)), 'trigger run')} in error"),
        (found.errors, "the run ended early"),
        (stale(results), f"{counted(stale(results), 'result')} stale"),
        (results.missing, f"{counted(len(results.missing), 'result')} missing"),
    )
    return "; ".join(said for holds, said in parts if holds)


def statement(results: Results) -> Statement:
    """A pass on stale or missing results does not speak for the suites as they are now, and says so."""
    doubts = [word for word, holds in (("STALE", stale(results)), ("INCOMPLETE", results.missing)) if holds]
    label = f"PASS, BUT {' AND '.join(doubts)}" if doubts and results.passed else status(results)
    return Statement(label, counts(results))


def stale(results: Results) -> int:
    return sum(case.stale for case in results.cases) + sum(trigger.stale for trigger in results.triggers)


def _passed(found: Tally, noun: str) -> str:
    others = {"failed": found.failed, "in error": found.errors, "skipped": found.skipped}
    said = (f"{number:,} {word}" for word, number in others.items() if number)
    return ", ".join((f"{found.passed:,} of {counted(found.total, noun)} passed", *said))
