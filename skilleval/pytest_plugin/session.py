"""The hooks of a pytest session that has evals: they run each eval's attempts and save them as one run."""

import contextlib
import functools
import inspect
import json
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest
from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError, ErrorKind, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.skill import Installation
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.judge.judge import Judge
from skilleval.pytest_plugin.attempts import STATE, Attempt, combine_reports, run_attempt
from skilleval.pytest_plugin.evals import Eval, read_eval
from skilleval.pytest_plugin.rig import RigContext
from skilleval.pytest_plugin.state import NO_MODEL
from skilleval.pytest_plugin.transcript import write_log
from skilleval.pytest_plugin.versions import SourceDigester
from skilleval.runner.options import as_suites, harnesses_by_suite
from skilleval.runner.refusals import Refusals, Role
from skilleval.store.entries import is_retry
from skilleval.store.paths import StorePaths
from skilleval.store.recorder import Recorder
from skilleval.store.results_file import read_suite
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter

_SKIP_REASON = 'a "usually" eval: set RUN_EVALS=1 to run it'
# To pytest a test that returns False has passed, with a warning.
_RETURNING_IS_AN_ERROR = pytest.mark.filterwarnings("error::pytest.PytestReturnNotNoneWarning")
_ACCOUNT_SETTINGS = ("model", "base_url", "api_key", "env", "settings")


class EvalSession:
    """The pytest plugin that `hooks` registers once there is an eval or a store."""

    def __init__(self, config: pytest.Config) -> None:
        self._config = config
        self._log_folder = config.rootpath / "evals" / "logs"
        self._is_dry_run = config.option.collectonly or config.getoption("setuponly", False)
        self._is_xdist_worker = hasattr(config, "workerinput")
        self._evals: dict[pytest.Item, Eval] = {}
        self._marker_errors: dict[pytest.Item, str] = {}
        self._skipped: set[pytest.Item] = set()
        self._item_by_key: dict[tuple[str, str, str], pytest.Item] = {}  # by suite, id and model
        self._refusals = Refusals(_account_key)
        self._suite_paths: set[str] = set()  # as xdist's workers report them
        self._running: pytest.Item | None = None
        self._saver: _SessionSaver | None = None
        if (folder := config.option.skilleval_store) and not self._is_dry_run:
            path = config.invocation_params.dir / os.path.expanduser(folder)
            store = ResultStore(path, label=config.option.skilleval_label or None)
            run_id = getattr(config, "workerinput", {}).get("skilleval_run")
            self._saver = _SessionSaver(store, run_id, only_failed=bool(config.getoption("lf", False)))

    def add_evals(self, items: list[pytest.Item]) -> None:
        """Read the collected evals. The "usually" ones are skipped unless `RUN_EVALS` is set."""
        digester = SourceDigester()
        run_all = os.environ.get("RUN_EVALS", "").strip().lower() in ("1", "true", "yes")
        for item in items:
            try:
                self._evals[item] = test = read_eval(item, digester)
            except ArgumentError as error:
                self._marker_errors[item] = str(error)
                continue
            if hasattr(pytest, "PytestReturnNotNoneWarning"):  # pytest 8.4.0 lacks it, and fails such a test itself.
                item.add_marker(_RETURNING_IS_AN_ERROR)
            if test.policy == "usually" and not run_all:
                self._skipped.add(item)
                item.add_marker(pytest.mark.skip(reason=_SKIP_REASON))

    @contextlib.contextmanager
    def rig_context(self, item: pytest.Function, harness_fixture: Any, judge: Any) -> Iterator[RigContext]:
        """Make the context for the item's current attempt, and close it afterwards."""
        if STATE not in item.stash:
            if self._is_dry_run:
                yield harness_fixture  # No test is called, so nothing uses the context.
                return
            pytest.fail("Name rig among the test's arguments, or mark it with @pytest.mark.skilleval.", pytrace=False)
        state = item.stash[STATE]
        test = state.test
        harness = _harness_for(test, harness_fixture)
        if (other := self._item_by_key.setdefault((test.suite, test.id, harness.model), item)) is not item:
            pytest.fail(
                f"{other.nodeid} runs the same test on {harness.model}, and their results would mix. "
                "Run it once, or give each harness its own label=.",
                pytrace=False,
            )
        state.record_harness(harness)
        state.uses_only_rig = test.suite_case is None and "skilleval_harness" not in item._fixtureinfo.argnames
        stores = [self._saver.store.directory] if self._saver else []
        hide = (test.path.parent / "__pycache__", self._log_folder, *stores)
        context = RigContext(
            harness=harness, judge=judge, state=state, refusals=self._refusals, hide=hide, test_function=item.function
        )
        with contextlib.closing(context):
            yield context

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        if listing_path := self._config.option.skilleval_list:
            if self._marker_errors:
                raise pytest.UsageError(*(f"{item.nodeid}: {error}" for item, error in self._marker_errors.items()))
            _write_listing(Path(listing_path), self._evals)
        to_run = [self._evals[item] for item in session.items if item in self._evals and item not in self._skipped]
        if to_run and not session.testsfailed:
            self._begin_run(to_run)

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput["skilleval_run"] = self._begin_run([])

    def _begin_run(self, tests: list[Eval]) -> str | None:
        """Begin the store's run and return its id. A store that can't be written is found before anything is spent."""
        suites = {test.suite: test.suite_case.suite for test in tests if test.suite_case}
        try:
            return self._saver.open(list(suites.values())).id if self._saver else None
        except SkillEvalError as error:
            raise pytest.UsageError(str(error)) from None

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        if item in self._marker_errors:
            pytest.fail(self._marker_errors[item], pytrace=False)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
        """Run all attempts at an eval, and report them as one test. Other tests are left to pytest."""
        test = self._evals.get(item)
        if test is None or item in self._skipped or self._is_dry_run or not isinstance(item, pytest.Function):
            return None
        planned = self._config.option.skilleval_attempts or test.attempts
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        attempts: list[Attempt] = []
        self._running = item
        while not (attempts and attempts[-1].is_last):
            attempt = run_attempt(item, test, nextitem, is_last=len(attempts) + 1 == planned)
            attempts.append(attempt)
            self._save(item, test, attempt.trial, attempt, len(attempts))
        self._running = None
        trials = [attempt.trial for attempt in attempts]
        # Attempts that were not run count as errors, since they could have passed or failed.
        while len(trials) < planned and not attempts[-1].setup.skipped:
            trials.append(_not_run_trial(attempts[-1].trial))
            self._save(item, test, trials[-1])
        for report in combine_reports(test, attempts, [trial.status for trial in trials]):
            if test.suite_case and test.suite_case.origin and self._is_xdist_worker:
                vars(report)["skilleval_origin"] = str(test.suite_case.origin)
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def _save(
        self, item: pytest.Function, test: Eval, trial: Trial, attempt: Attempt | None = None, number: int = 0
    ) -> None:
        """Store the trial, and write the attempt's log if it has one. If that fails, the session stops."""
        if trial.model == NO_MODEL and (trial.status is Status.SKIP or "skilleval_harness" in item.fixturenames):
            return  # No harness was made, so there is no model to store it under.
        try:
            if self._saver:
                self._saver.add_trial(test, trial)
            if attempt and attempt.log:
                title = f"{test.suite} {test.id} on {trial.model}, attempt {number}: {trial.status}"
                text = f"{title}\n{attempt.transcript(for_log=True)}\n"
                write_log(self._log_folder, (test.suite, test.id, trial.model), number, text)
        except (SkillEvalError, OSError) as error:
            item.session.shouldfail = f"skilleval stops, since what it pays for can't be saved: {error}"

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        # During an attempt, only its subtests send reports.
        if self._running and STATE in self._running.stash and report.failed:
            self._running.stash[STATE].subtest_failed = True
        if path := getattr(report, "skilleval_origin", None):
            self._suite_paths.add(path)

    def pytest_sessionfinish(self, session: pytest.Session, exitstatus: int) -> None:
        if not self._saver:
            return
        try:
            if not self._is_xdist_worker:
                self._saver.add_suites(sorted(self._suite_paths))
            self._saver.close(interrupted=exitstatus in (pytest.ExitCode.INTERRUPTED, pytest.ExitCode.INTERNAL_ERROR))
        except SkillEvalError as error:
            pytest.exit(str(error), returncode=pytest.ExitCode.INTERNAL_ERROR)


class _SessionSaver:
    """Saves a whole session as one run of a store, however many xdist workers it has.

    In a worker, `run_id` is the id of the run that xdist's controller began. `only_failed` stands for `--last-failed`.
    """

    def __init__(self, store: ResultStore, run_id: str | None, *, only_failed: bool) -> None:
        self.store, self._run_id, self._only_failed = store, run_id, only_failed
        self._committed = functools.cache(functools.partial(read_suite, StorePaths(store.directory)))
        self._recorder: Recorder | None = None

    def open(self, suites: Sequence[Suite] = ()) -> Recorder:
        """Return the recorder. The first call begins or joins the run."""
        if self._recorder is None:
            run_id = self._run_id
            self._recorder = Recorder.join(self.store, run_id) if run_id else Recorder.begin(self.store, suites)
        return self._recorder

    def add_trial(self, test: Eval, trial: Trial) -> None:
        case = CaseResult(suite=test.suite, id=test.id, model=trial.model, trials=(trial,), policy=test.policy)
        if self._only_failed and is_retry(self._committed(test.suite).cases.get((trial.model, test.id)), trial):
            case = evolve(case, trials=(), retries=(evolve(trial, retry=True),))
        self.open().add(Results(cases=(case,), suites=(test.suite_case.suite,) if test.suite_case else ()))

    def add_suites(self, paths: Iterable[str]) -> None:
        """Load the suites that the workers ran. The controller collects no tests, but needs them for results files."""
        for path in paths:
            with contextlib.suppress(SkillEvalError):  # The suite was edited meanwhile. Its trials are still stored.
                self.open().add(Results(suites=tuple(as_suites(path))))

    def close(self, *, interrupted: bool) -> None:
        if self._recorder and self._run_id:
            self._recorder.close()
        elif self._recorder:
            self._recorder.finish("cancelled" if interrupted else "finished")


def _harness_for(test: Eval, fixture_value: Any) -> Harness:
    """Get the test's one harness from what the `skilleval_harness` fixture returned."""
    if fixture_value is None:
        raise ArgumentError("The skilleval_harness fixture returned None. Make it return the harness.")
    if isinstance(fixture_value, Mapping):
        if not test.suite_case:
            raise ArgumentError("Only a suite names its agent. For this test, make skilleval_harness return a harness.")
        fixture_value = harnesses_by_suite(fixture_value, [test.suite_case.suite])[test.suite]
    harnesses = list(fixture_value) if isinstance(fixture_value, list | tuple | set) else [fixture_value]
    if len(harnesses) != 1:
        raise ArgumentError(
            f"The skilleval_harness fixture returned {len(harnesses)} harnesses, and a test runs on one. For a test on "
            "each, write @pytest.fixture(params=[...]) above it, and return request.param."
        )
    return as_harness(harnesses[0])


def _account_key(role: Role, asked: object) -> Hashable:
    """A key that is the same for harnesses, or judges, that are refused together.

    The object itself can't be the key, since a function-scoped fixture makes a new one for each attempt.
    """
    if isinstance(asked, Judge):
        return Judge, asked.model if isinstance(asked.model, str) else _account_key(role, asked.model)
    return type(asked), *(str(getattr(asked, name, None)) for name in _ACCOUNT_SETTINGS)


def _not_run_trial(last: Trial) -> Trial:
    """The trial for an attempt that was not run, because `last` ended the test."""
    error = last.error or ErrorKind.CANCELLED.with_message("pytest stopped")
    return Trial(
        case_id=last.case_id, model=last.model, status=Status.ERROR, error=error, fingerprints=last.fingerprints
    )


def _write_listing(path: Path, evals: Mapping[pytest.Item, Eval]) -> None:
    """Write the collected evals as JSON for `skilleval.improve`, which can't import a project's tests."""
    fingerprinter, rows = Fingerprinter(), []
    for item, test in evals.items():
        assert isinstance(item, pytest.Function)
        classes = (node.name for node in item.listchain() if isinstance(node, pytest.Class))
        row: dict[str, object] = {
            "suite": test.suite,
            "id": test.id,
            "policy": test.policy,
            "node": "::".join((str(item.path), *classes, item.name)),
            "needs_model": "skilleval_model" in item.fixturenames,
        }
        if test.suite_case:
            case = test.suite_case.case
            parts = fingerprinter.of(case, Installation())
            row |= {"case": parts.case, "checks": parts.checks, "path": case.source and str(case.source), "line": None}
        else:
            code = inspect.unwrap(item.function).__code__
            row |= {"case": None, "checks": test.version, "path": code.co_filename, "line": code.co_firstlineno}
        rows.append(row)
    path.write_text(json.dumps(rows), encoding="utf-8")
