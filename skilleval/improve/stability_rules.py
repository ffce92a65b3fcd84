"""What a history says of one test on one model, and what that earns."""

from collections.abc import Iterable, Sequence

from attrs import frozen

from skilleval.core.case import Policy
from skilleval.core.case_result import CaseResult
from skilleval.core.run import Run
from skilleval.core.text import counted
from skilleval.core.trial import case_status
from skilleval.core.verdict import Status

RUNS, STREAK = 10, 7
_OWN_ERRORS = ("test_error", "assertion_error")


@frozen
class Version:
    """The test itself, without the skill, agent or judge. `case` is `None` where only a run can tell it."""

    case: str | None
    checks: str

    def matches(self, other: "Version") -> bool:
        return self.checks == other.checks and (self.case == other.case or None in (self.case, other.case))


@frozen(kw_only=True)
class Measure:
    """The trials that one run paid for. It `counts` by its label, and `broke` where the test's own code raised."""

    order: int
    counts: bool
    statuses: tuple[Status, ...]
    versions: frozenset[Version]
    policy: Policy
    broke: bool
    cut_short: bool

    @property
    def flawed(self) -> bool:
        return self.broke or Status.FAIL in self.statuses

    @property
    def decided(self) -> bool:
        """An outage or an interruption says nothing about the test, for it or against it."""
        return self.flawed or not (self.cut_short or Status.ERROR in self.statuses)

    def is_of(self, version: Version) -> bool:
        return bool(self.versions) and all(version.matches(each) for each in self.versions)


Measures = dict[str, list[Measure]]
"""By model, the oldest first."""


def measures(history: Iterable[Run], label: str | None) -> dict[tuple[str, str], Measures]:
    """By suite and id. Only one run's conversations are in memory at a time."""
    found: dict[tuple[str, str], Measures] = {}
    for order, run in enumerate(sorted({run.id: run for run in history}.values(), key=lambda run: run.started)):
        for case in run.results.cases:
            if measure := _measure(order, run, case, label):
                found.setdefault((case.suite, case.id), {}).setdefault(case.model, []).append(measure)
    return found


def _measure(order: int, run: Run, case: CaseResult, label: str | None) -> Measure | None:
    trials = [trial for trial in case.trials if not trial.reused and trial.status is not Status.SKIP]
    if not trials:
        return None
    known = (trial.fingerprints for trial in trials if trial.status.graded)
    return Measure(
        order=order,
        counts=run.label == label,
        statuses=tuple(trial.status for trial in trials),
        versions=frozenset(Version(parts.case, parts.checks) for parts in known if parts),
        policy=case.policy,
        broke=any((trial.error or "").startswith(_OWN_ERRORS) for trial in trials),
        cut_short=run.state != "finished",
    )


def against_promotion(taken: Sequence[Measure], version: Version, label: str | None) -> str | None:
    counted_runs = [measure for measure in taken if measure.counts and measure.decided]
    last, noun = counted_runs[-STREAK:], f"{label or 'unlabelled'} run"
    if len(counted_runs) < RUNS:
        undecided = sum(measure.counts for measure in taken) - len(counted_runs)
        aside = f" ({undecided} more had errors or were cut short)" if undecided else ""
        return f"it has {counted(len(counted_runs), noun)}{aside}, and needs {RUNS}"
    if flawed := sum(measure.flawed for measure in last):
        return f"{flawed} of its last {STREAK} {noun}s {'was' if flawed == 1 else 'were'} below 100%"
    same = [measure.is_of(version) and measure.versions == last[-1].versions for measure in reversed(last)]
    if not all(same):
        return f"it has changed, and has had {same.index(False)} of the {STREAK} {noun}s that it needs since"
    return None


def against_check_in(taken: Sequence[Measure], version: Version) -> str | None:
    if not taken:
        return "it has not run"
    latest = taken[-1]
    status, passed = case_status(latest.statuses, "usually"), latest.statuses.count(Status.PASS)
    if status is Status.ERROR:
        return f"its latest run had {counted(latest.statuses.count(Status.ERROR), 'error')}"
    if not any(version.matches(each) for each in latest.versions):
        return "it has changed since its latest run"
    if status is Status.FAIL:
        return f"it passed {passed} of {len(latest.statuses)} in its latest run, and needs two thirds"
    return None
