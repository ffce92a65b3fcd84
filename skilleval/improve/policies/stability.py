"""`stability`: which tests are ready to check in or to promote, and which "always" the history does not support."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from attrs import frozen

from skilleval.core import validators
from skilleval.core.case import Policy
from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError, ErrorKind, kind_of
from skilleval.core.finding import Finding
from skilleval.core.run import Run
from skilleval.core.suite import Suite
from skilleval.core.text import counted, printable
from skilleval.core.trial import case_status
from skilleval.core.validators import StrPath
from skilleval.core.verdict import Status
from skilleval.improve.policies.declarations import Declaration, Version, declared_in

RUNS, STREAK = 10, 7
_OWN_ERRORS = (ErrorKind.TEST, ErrorKind.ASSERTION)


@frozen(kw_only=True)
class Measurement:
    """One test's new trials on one model, in one run of the history.

    It `counts` towards promotion if the run has the wanted label. `test_raised` means that the test's own code raised.
    """

    order: int
    counts: bool
    statuses: tuple[Status, ...]
    versions: frozenset[Version]
    policy: Policy
    test_raised: bool
    cut_short: bool

    @property
    def failed(self) -> bool:
        return self.test_raised or Status.FAIL in self.statuses

    @property
    def decided(self) -> bool:
        """Whether it says anything about the test. An outage or an interruption does not."""
        return self.failed or not (self.cut_short or Status.ERROR in self.statuses)

    def is_of(self, version: Version) -> bool:
        return bool(self.versions) and all(version.matches(each) for each in self.versions)


Measurements = dict[str, list[Measurement]]
"""By model, the oldest first."""


def measurements_in(history: Iterable[Run], label: str | None) -> dict[tuple[str, str], Measurements]:
    """Collect the measurements by suite and id. Only one run's conversations are in memory at a time."""
    found: dict[tuple[str, str], Measurements] = {}
    for order, run in enumerate(sorted({run.id: run for run in history}.values(), key=lambda run: run.started)):
        for case in run.results.cases:
            if measurement := _measurement(order, run, case, label):
                found.setdefault((case.suite, case.id), {}).setdefault(case.model, []).append(measurement)
    return found


def _measurement(order: int, run: Run, case: CaseResult, label: str | None) -> Measurement | None:
    trials = [trial for trial in case.trials if not trial.reused and trial.status is not Status.SKIP]
    if not trials:
        return None
    known = (trial.fingerprints for trial in trials if trial.status.graded)
    return Measurement(
        order=order,
        counts=run.label == label,
        statuses=tuple(trial.status for trial in trials),
        versions=frozenset(Version(parts.case, parts.checks) for parts in known if parts),
        policy=case.policy,
        test_raised=any(kind_of(trial.error) in _OWN_ERRORS for trial in trials),
        cut_short=run.state != "finished",
    )


def why_not_promote(measured: Sequence[Measurement], version: Version, label: str | None) -> str | None:
    counted_runs = [measurement for measurement in measured if measurement.counts and measurement.decided]
    last, noun = counted_runs[-STREAK:], f"{label or 'unlabelled'} run"
    if len(counted_runs) < RUNS:
        undecided = sum(measurement.counts for measurement in measured) - len(counted_runs)
        aside = f" ({undecided} more had errors or were cut short)" if undecided else ""
        return f"it has {counted(len(counted_runs), noun)}{aside}, and needs {RUNS}"
    if failed := sum(measurement.failed for measurement in last):
        return f"{failed} of its last {STREAK} {noun}s {'was' if failed == 1 else 'were'} below 100%"
    same = [measurement.is_of(version) and measurement.versions == last[-1].versions for measurement in reversed(last)]
    if not all(same):
        return f"it has changed, and has had {same.index(False)} of the {STREAK} {noun}s that it needs since"
    return None


def why_not_check_in(measured: Sequence[Measurement], version: Version) -> str | None:
    if not measured:
        return "it has not run"
    latest = measured[-1]
    status, passed = case_status(latest.statuses, "usually"), latest.statuses.count(Status.PASS)
    if status is Status.ERROR:
        return f"its latest run had {counted(latest.statuses.count(Status.ERROR), 'error')}"
    if not any(version.matches(each) for each in latest.versions):
        return "it has changed since its latest run"
    if status is Status.FAIL:
        return f"it passed {passed} of {len(latest.statuses)} in its latest run, and needs two thirds"
    return None


@frozen(kw_only=True)
class Standing:
    """Whether one test or case is ready to check in or to promote.

    Attributes:
        suite: The suite's name, or the file of a pytest test.
        id: The case's id, or the test's name.
        policy: `"always"` or `"usually"`.
        models: The models that it is judged on.
        check_in_obstacles: Why it is not ready to check in, for each model concerned.
        promotion_obstacles: Why it is not ready to promote, for each model concerned.
        path: The file that declares it, if that is known.
        line: Its line, for a pytest test.
    """

    suite: str
    id: str
    policy: Policy
    models: tuple[str, ...]
    check_in_obstacles: tuple[str, ...]
    promotion_obstacles: tuple[str, ...]
    path: Path | None = None
    line: int | None = None

    @property
    def ready_to_check_in(self) -> bool:
        """Whether its latest run, of any label, scored 66% or more on every model."""
        return not self.check_in_obstacles

    @property
    def ready_to_promote(self) -> bool:
        """Whether the history supports "always", even if that is its policy already."""
        return not self.promotion_obstacles

    def __str__(self) -> str:
        if self.ready_to_promote:
            state = "earned" if self.policy == "always" else "ready to promote"
        elif self.policy == "always":
            state = f"not earned: {'; '.join(self.promotion_obstacles)}"
        elif self.ready_to_check_in:
            state = f"ready to check in, not to promote: {'; '.join(self.promotion_obstacles)}"
        else:
            state = f"not ready to check in: {'; '.join(self.check_in_obstacles)}"
        return printable(f"{self.suite}::{self.id} ({self.policy}): {state}")


@frozen
class Stability:
    """What `stability` found. It prints as one line for each test.

    Attributes:
        tests: The `Standing` of each test.
    """

    tests: tuple[Standing, ...]

    @property
    def unsupported(self) -> tuple[Finding, ...]:
        """An error for each "always" that the history does not support."""
        hint = 'Make it "usually" until it has earned that.'
        return tuple(
            Finding(test.path, test.line, "unsupported-always", "error", f"{test}. {hint}")
            for test in self.tests
            if test.policy == "always" and not test.ready_to_promote
        )

    def __str__(self) -> str:
        return "\n".join(map(str, self.tests)) or "The history has no tests."


def stability(
    history: Iterable[Run],
    tests: Suite | StrPath | Iterable[Suite | StrPath] | None = None,
    *,
    models: str | Iterable[str] | None = None,
    label: str | None = "nightly",
    pytest_args: Sequence[str] = (),
) -> Stability:
    """Tell from the history which tests and cases are stable.

    Args:
        history: A store's `history()`.
        tests: Test files, eval files, folders or suites, which are taken as they are now. By default, every test in
            the history, as it last ran.
        models: The models that a test must be stable on. By default, those that it has run on under the label.
        label: Only runs with this label count towards promotion.
        pytest_args: Further arguments for pytest, which collects the test files.

    Returns:
        The standing of each test.

    Raises:
        SkillEvalError: For a bad argument, or files that can't be read or hold no test.
    """
    measured, wanted = measurements_in(as_history(history), label), as_models(models)
    if tests is None:
        return Stability(
            tuple(standing(_as_last_run(key, measured[key]), measured[key], wanted, label) for key in measured)
        )
    several = [tests] if isinstance(tests, Suite | str | os.PathLike) else list(tests)
    declared = {each.key: each for given in several for each in declared_in(given, pytest_args)}
    if not declared:
        raise ArgumentError(f"There is no eval test or case in {tests}. Name the files or folders that hold them.")
    return Stability(tuple(standing(each, measured.get(key, {}), wanted, label) for key, each in declared.items()))


def as_history(history: Iterable[Run]) -> list[Run]:
    runs = list(history) if isinstance(history, Iterable) else None
    if runs is None or not all(isinstance(run, Run) for run in runs):
        raise ArgumentError(f"The history is a store's runs, not {history!r}. Pass ResultStore(folder).history().")
    return runs


def as_models(models: str | Iterable[str] | None) -> tuple[str, ...] | None:
    if models is not None and not (models := validators.words(models)):
        raise ArgumentError("models is empty, so nothing would be required. Name the key models, or leave it out.")
    return models


def standing(test: Declaration, measured: Measurements, wanted: Sequence[str] | None, label: str | None) -> Standing:
    if wanted and (suite := test.loaded):
        case = next(case for case in suite.cases if case.id == test.id)
        wanted = [model for model in wanted if suite.allows(model, case)] or wanted
    required = wanted or [model for model, runs in measured.items() if any(run.counts for run in runs)]
    # Before its first night, a test has only its author's runs.
    key = required or [model for model, runs in measured.items() if runs[-1].is_of(test.version)] or list(measured)
    check_in = {model: why_not_check_in(measured.get(model, ()), test.version) for model in key}
    promotion = {model: why_not_promote(measured.get(model, ()), test.version, label) for model in required}
    return Standing(
        suite=test.suite,
        id=test.id,
        policy=test.policy,
        models=tuple(key),
        check_in_obstacles=_reasons(check_in, "it has not run"),
        promotion_obstacles=_reasons(promotion, f"it has no {label or 'unlabelled'} run"),
        path=test.path,
        line=test.line,
    )


def _reasons(by_model: dict[str, str | None], for_none: str) -> tuple[str, ...]:
    return tuple(f"on {model} {reason}" for model, reason in by_model.items() if reason) if by_model else (for_none,)


def _as_last_run(key: tuple[str, str], measured: Measurements) -> Declaration:
    runs = sorted((run for runs in measured.values() for run in runs), key=lambda run: run.order)
    version = next((min(run.versions, key=repr) for run in reversed(runs) if run.versions), Version(None, ""))
    return Declaration(suite=key[0], id=key[1], policy=runs[-1].policy, version=version, path=None)
