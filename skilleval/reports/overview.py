"""Each suite on each model at a glance, for the reports that lead with the verdict."""

from collections.abc import Iterator, Sequence
from statistics import fmean

from attrs import evolve, frozen

from skilleval.core.comparison import Comparison, by_suite_and_model, compare
from skilleval.core.finding import Finding
from skilleval.core.results import Results, require_results
from skilleval.core.verdict import Status
from skilleval.reports import headline
from skilleval.reports.figures import SuiteFigures, suite_figures

_WORST_FIRST = (Status.FAIL, Status.ERROR, Status.SKIP, Status.PASS)


@frozen
class Entry:
    """One suite on one model. `evals` is `None` if it has only triggers, and `change` without earlier results."""

    suite: str
    model: str
    status: Status
    results: Results
    evals: SuiteFigures | None
    change: Comparison | None

    @property
    def stale(self) -> int:
        return headline.stale(self.results)


@frozen
class Shift:
    """How figures moved over what is in both results. Each is `None` where nothing is.

    Each case weighs the same, or an error or another number of trials would move a figure though no case moved.
    """

    pass_rate: float | None
    score: float | None
    lift: float | None
    trigger_score: float | None


def entries(results: Results, previous: Results | None = None) -> list[Entry]:
    """By suite and model."""
    require_results(results)
    before = {} if previous is None else by_suite_and_model(require_results(previous, "previous"))
    return [
        Entry(
            *place,
            status=headline.status(own),
            results=own,
            evals=suite_figures(own.cases),
            change=None if previous is None else compare(own, before.get(place, Results())),
        )
        for place, own in sorted(by_suite_and_model(results).items())
    ]


def worst_first(found: Sequence[Entry]) -> list[Entry]:
    return sorted(found, key=lambda entry: _WORST_FIRST.index(entry.status))


def shift(change: Comparison) -> Shift:
    moved = [(now.status is Status.PASS) - (then.status is Status.PASS) for then, now in change.triggers]
    queries = fmean(moved) if moved else None
    if not change.cases:
        return Shift(None, None, None, queries)
    lifts = [
        new.value - old.value
        for earlier, case in change.cases
        if (old := Results(cases=(earlier,)).lift()) and (new := Results(cases=(case,)).lift())
    ]
    score = fmean((case.score or 0) - (earlier.score or 0) for earlier, case in change.cases)
    rate = fmean((case.pass_rate or 0) - (earlier.pass_rate or 0) for earlier, case in change.cases)
    return Shift(rate, score, fmean(lifts) if lifts else None, queries)


def findings(results: Results) -> Iterator[Finding]:
    """Errors first, and with paths from the skill's folder down: reports are committed and posted."""
    roots = [skill.path.parent for suite in results._suites for skill in suite.skills]
    roots += [source.parent for suite in results._suites for source in suite.sources]
    for finding in sorted(results.findings, key=lambda finding: finding.severity != "error"):
        path = finding.path
        root = next((root for root in roots if path and path != root and path.is_relative_to(root)), None)
        yield evolve(finding, path=path.relative_to(root)) if path and root else finding
