"""What every report starts with: the overall status, each suite's status, and the change since earlier results."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from attrs import evolve, frozen

from skilleval.core import comparison
from skilleval.core.caveats import PASSED_ON_RETRY
from skilleval.core.comparison import Comparison, by_suite_and_model, compare, describe_tally, item_name
from skilleval.core.finding import Finding, error_findings
from skilleval.core.results import Results, every_run, every_trial, require_results, suites_of
from skilleval.core.text import counted
from skilleval.core.trigger_result import run_errors
from skilleval.core.verdict import Status
from skilleval.reports.blocks import Item, Section, Statement
from skilleval.reports.figures import SuiteFigures, Tally, suite_figures, tally

_WORST_FIRST = (Status.FAIL, Status.ERROR, Status.SKIP, Status.PASS)
_Pairs = Iterable[tuple[comparison.Item, comparison.Item]]


def overall_status(results: Results) -> Status:
    """Return the status of the results as a whole. It is a pass exactly when `results.passed` is true."""
    if results.passed:
        return Status.PASS
    seen = {case.status for case in results.cases} | {trigger.status for trigger in results.triggers}
    seen |= {counts_as for counts_as, _ in error_findings(results.findings)}
    return next((worst for worst in (Status.FAIL, Status.ERROR) if worst in seen), Status.SKIP)


def describe_counts(results: Results) -> str:
    """Describe in one line the counts behind the status, with any errors and stale or missing results."""
    cases, trials = tally(case.status for case in results.cases), tally(t.status for t in every_trial(results))
    queries = tally(trigger.status for trigger in results.triggers)
    findings = tally(status for status, _ in error_findings(results.findings))
    graded = queries.graded or any(trial.status.graded for case in results.cases for trial in case.trials)
    runs_in_error = len(
        {run.id for t in results.triggers for run in (*t.attempts, *t.retries) if run_errors(evolve(t, attempts=[run]))}
    )
    flaky = sum(case.passed_on_retry for case in results.cases) + sum(t.passed_on_retry for t in results.triggers)
    parts = (
        (queries.total, _describe_passes(queries, "trigger")),
        (cases.total, _describe_passes(cases, "case")),
        (trials.errors, f"{trials.errors:,} of {counted(trials.total, 'trial')} in error"),
        (findings.failed, f"{counted(findings.failed, 'error')} among the findings"),
        (not graded, "nothing was graded"),
        (runs_in_error, f"{runs_in_error:,} of {counted(len(every_run(results.triggers)), 'trigger run')} in error"),
        (findings.errors, "the run ended early"),
        (flaky, f"{flaky:,} {PASSED_ON_RETRY}"),
        (count_stale(results), f"{counted(count_stale(results), 'result')} stale"),
        (results.missing, f"{counted(len(results.missing), 'result')} missing"),
    )
    return "; ".join(text for applies, text in parts if applies)


def headline(results: Results) -> Statement:
    """Return the status and the counts. A pass is qualified if results are stale or missing."""
    warnings = [word for word, applies in (("STALE", count_stale(results)), ("INCOMPLETE", results.missing)) if applies]
    label = f"PASS, BUT {' AND '.join(warnings)}" if warnings and results.passed else overall_status(results)
    return Statement(label, describe_counts(results))


def count_stale(results: Results) -> int:
    return sum(case.stale for case in results.cases) + sum(trigger.stale for trigger in results.triggers)


def _describe_passes(counts: Tally, noun: str) -> str:
    others = {"failed": counts.failed, "in error": counts.errors, "skipped": counts.skipped}
    parts = (f"{number:,} {word}" for word, number in others.items() if number)
    return ", ".join((f"{counts.passed:,} of {counted(counts.total, noun)} passed", *parts))


@frozen
class SuiteOverview:
    """One suite on one model. `evals` is `None` if it has only triggers. `change` is `None` without earlier results."""

    suite: str
    model: str
    status: Status
    results: Results
    evals: SuiteFigures | None
    change: Comparison | None

    @property
    def stale(self) -> int:
        return count_stale(self.results)


@frozen
class Deltas:
    """How much each figure changed, over the cases or triggers in both results. It is `None` if there are none.

    Each case has the same weight. Otherwise an error or another number of trials would change a figure by itself.
    """

    pass_rate: float | None
    score: float | None
    lift: float | None
    trigger_score: float | None


def suite_overviews(results: Results, previous: Results | None = None) -> list[SuiteOverview]:
    """Return an overview for each suite on each model, sorted by suite and model."""
    require_results(results)
    before = {} if previous is None else by_suite_and_model(require_results(previous, "previous"))
    return [
        SuiteOverview(
            *key,
            status=overall_status(part),
            results=part,
            evals=suite_figures(part.cases),
            change=None if previous is None else compare(part, before.get(key, Results())),
        )
        for key, part in sorted(by_suite_and_model(results).items())
    ]


def worst_first(overviews: Sequence[SuiteOverview]) -> list[SuiteOverview]:
    return sorted(overviews, key=lambda overview: _WORST_FIRST.index(overview.status))


def deltas_of(change: Comparison) -> Deltas:
    steps = [(now.status is Status.PASS) - (then.status is Status.PASS) for then, now in change.triggers]
    queries = fmean(steps) if steps else None
    if not change.cases:
        return Deltas(None, None, None, queries)
    lifts = [
        new.value - old.value
        for earlier, case in change.cases
        if (old := Results(cases=(earlier,)).lift()) and (new := Results(cases=(case,)).lift())
    ]
    score = fmean((case.score or 0) - (earlier.score or 0) for earlier, case in change.cases)
    rate = fmean((case.pass_rate or 0) - (earlier.pass_rate or 0) for earlier, case in change.cases)
    return Deltas(rate, score, fmean(lifts) if lifts else None, queries)


def sorted_findings(results: Results) -> Iterator[Finding]:
    """Yield the findings, errors first. Paths start at the skill's folder, because reports are committed and posted."""
    roots = [skill.path.parent for suite in suites_of(results) for skill in suite.skills]
    roots += [source.parent for suite in suites_of(results) for source in suite.sources]
    for finding in sorted(results.findings, key=lambda finding: finding.severity != "error"):
        path = finding.path
        root = next((root for root in roots if path and path != root and path.is_relative_to(root)), None)
        yield evolve(finding, path=path.relative_to(root)) if path and root else finding


def describe_change(change: Comparison) -> str:
    """Describe in one line how the figures changed, and how many results regressed or were fixed."""
    deltas, parts = deltas_of(change), []
    if deltas.pass_rate is not None:
        lift = "" if deltas.lift is None else f", lift {deltas.lift:+z.2f}"
        parts.append(f"pass rate {deltas.pass_rate:+z.2f}{lift} over {counted(len(change.cases), 'case')}")
    if deltas.trigger_score is not None:
        parts.append(f"trigger score {deltas.trigger_score:+z.2f} over {counted(len(change.triggers), 'trigger')}")
    counts = {"regressed": change.regressed, "fixed": change.fixed, "edited": change.edited, "new": change.new}
    parts.append(", ".join(f"{len(items):,} {word}" for word, items in counts.items() if items))
    return "; ".join(filter(None, (*parts, change.other_harness))) or "nothing to compare"


def regressions_section(change: Comparison) -> Section:
    return _before_and_now("Passed before, and fails now", change.regressed)


def fixes_section(change: Comparison) -> Section:
    return _before_and_now("Fixed", change.fixed)


def _before_and_now(title: str, pairs: _Pairs) -> Section:
    items = (Item(f"{item_name(now)}: {describe_tally(then)} before, {describe_tally(now)} now") for then, now in pairs)
    return Section(title, tuple(items))


def change_marks(changes: Iterable[Comparison]) -> Iterator[tuple[comparison.Item, str]]:
    """Yield each case and query that differs from the earlier results, with a label such as "was PASS" or "new"."""
    for change in changes:
        pairs: _Pairs = (*change.cases, *change.triggers)
        for then, now in pairs:
            if then.status is not now.status:
                yield now, f"was {then.status.upper()}"
        yield from ((case, "edited") for case in change.edited)
        yield from ((item, "new") for item in change.new)
