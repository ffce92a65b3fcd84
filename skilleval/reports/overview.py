"""Each suite on each model at a glance, for the reports that lead with the verdict."""

from collections.abc import Iterable, Iterator, Sequence
from statistics import fmean

from attrs import evolve, frozen

from skilleval.core import comparison
from skilleval.core.comparison import Comparison, by_suite_and_model, compare
from skilleval.core.finding import Finding, error_findings
from skilleval.core.results import Results, every_run, every_trial, require_results, suites_of
from skilleval.core.text import counted
from skilleval.core.trigger_result import run_errors
from skilleval.core.verdict import Status
from skilleval.reports.blocks import Item, Section, Statement
from skilleval.reports.figures import SuiteFigures, Tally, suite_figures, tally

# MERGED FROM reports.headline: The verdict on everything, which every report gives in the same words.


def overall_status(results: Results) -> Status:
    """A pass exactly when `results.passed`."""
    if results.passed:
        return Status.PASS
    seen = {case.status for case in results.cases} | {trigger.status for trigger in results.triggers}
    seen |= {counts_as for counts_as, _ in error_findings(results.findings)}
    return next((worst for worst in (Status.FAIL, Status.ERROR) if worst in seen), Status.SKIP)


def describe_counts(results: Results) -> str:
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
        (count_stale(results), f"{counted(count_stale(results), 'result')} stale"),
        (results.missing, f"{counted(len(results.missing), 'result')} missing"),
    )
    return "; ".join(said for holds, said in parts if holds)


def headline(results: Results) -> Statement:
    """A pass on stale or missing results does not speak for the suites as they are now, and says so."""
    doubts = [word for word, holds in (("STALE", count_stale(results)), ("INCOMPLETE", results.missing)) if holds]
    label = f"PASS, BUT {' AND '.join(doubts)}" if doubts and results.passed else overall_status(results)
    return Statement(label, describe_counts(results))


def count_stale(results: Results) -> int:
    return sum(case.stale for case in results.cases) + sum(trigger.stale for trigger in results.triggers)


def _passed(found: Tally, noun: str) -> str:
    others = {"failed": found.failed, "in error": found.errors, "skipped": found.skipped}
    said = (f"{number:,} {word}" for word, number in others.items() if number)
    return ", ".join((f"{found.passed:,} of {counted(found.total, noun)} passed", *said))


_WORST_FIRST = (Status.FAIL, Status.ERROR, Status.SKIP, Status.PASS)


@frozen
class SuiteOverview:
    """One suite on one model. `evals` is `None` if it has only triggers, and `change` without earlier results."""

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
    """How figures moved over what is in both results. Each is `None` where nothing is.

    Each case weighs the same, or an error or another number of trials would move a figure though no case moved.
    """

    pass_rate: float | None
    score: float | None
    lift: float | None
    trigger_score: float | None


def suite_overviews(results: Results, previous: Results | None = None) -> list[SuiteOverview]:
    """By suite and model."""
    require_results(results)
    before = {} if previous is None else by_suite_and_model(require_results(previous, "previous"))
    return [
        SuiteOverview(
            *place,
            status=overall_status(own),
            results=own,
            evals=suite_figures(own.cases),
            change=None if previous is None else compare(own, before.get(place, Results())),
        )
        for place, own in sorted(by_suite_and_model(results).items())
    ]


def worst_first(found: Sequence[SuiteOverview]) -> list[SuiteOverview]:
    return sorted(found, key=lambda entry: _WORST_FIRST.index(entry.status))


def deltas_of(change: Comparison) -> Deltas:
    moved = [(now.status is Status.PASS) - (then.status is Status.PASS) for then, now in change.triggers]
    queries = fmean(moved) if moved else None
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
    """Errors first, and with paths from the skill's folder down: reports are committed and posted."""
    roots = [skill.path.parent for suite in suites_of(results) for skill in suite.skills]
    roots += [source.parent for suite in suites_of(results) for source in suite.sources]
    for finding in sorted(results.findings, key=lambda finding: finding.severity != "error"):
        path = finding.path
        root = next((root for root in roots if path and path != root and path.is_relative_to(root)), None)
        yield evolve(finding, path=path.relative_to(root)) if path and root else finding


# MERGED FROM reports.since: The change since earlier results, over what can be compared.


Pairs = Iterable[tuple[comparison.Item, comparison.Item]]


def figures(change: Comparison) -> str:
    moved, said = deltas_of(change), []
    if moved.pass_rate is not None:
        lift = "" if moved.lift is None else f", lift {moved.lift:+z.2f}"
        said.append(f"pass rate {moved.pass_rate:+z.2f}{lift} over {counted(len(change.cases), 'case')}")
    if moved.trigger_score is not None:
        said.append(f"trigger score {moved.trigger_score:+z.2f} over {counted(len(change.triggers), 'trigger')}")
    counts = {"regressed": change.regressed, "fixed": change.fixed, "edited": change.edited, "new": change.new}
    said.append(", ".join(f"{len(found):,} {word}" for word, found in counts.items() if found))
    return "; ".join(filter(None, said)) or "nothing to compare"


def regressions_section(change: Comparison) -> Section:
    return _then_and_now("Passed before, and fails now", change.regressed)


def fixes_section(change: Comparison) -> Section:
    return _then_and_now("Fixed", change.fixed)


def _then_and_now(title: str, pairs: Pairs) -> Section:
    items = (
        Item(
            f"{comparison.item_name(now)}: {comparison.describe_tally(then)} before, {comparison.describe_tally(now)} now"
        )
        for then, now in pairs
    )
    return Section(title, tuple(items))


def change_marks(changes: Iterable[Comparison]) -> Iterator[tuple[comparison.Item, str]]:
    """Each case and query that is not as it was, with a word on how."""
    for change in changes:
        pairs: Pairs = (*change.cases, *change.triggers)
        for then, now in pairs:
            if then.status is not now.status:
                yield now, f"was {then.status.upper()}"
        yield from ((case, "edited") for case in change.edited)
        yield from ((item, "new") for item in change.new)
