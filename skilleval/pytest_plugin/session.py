"""The hooks of a pytest session that has evals in it."""

import contextlib
import inspect
import json
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pytest
from attrs import evolve

from skilleval.core.case_result import CaseResult
from skilleval.core.errors import ArgumentError, ErrorKind, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.suite import Suite
from skilleval.core.trial import Trial
from skilleval.core.verdict import Status
from skilleval.harnesses.base import Harness
from skilleval.harnesses.resolve import as_harness
from skilleval.pytest_plugin.attempts import EVIDENCE, Attempt, attempt, reports
from skilleval.pytest_plugin.evals import Eval, read_eval
from skilleval.pytest_plugin.evidence import NO_MODEL
from skilleval.pytest_plugin.rig import Rig, account
from skilleval.pytest_plugin.transcript import LOGGED, write_log
from skilleval.pytest_plugin.versions import Sources
from skilleval.runner.options import as_suites, harnesses_by_suite
from skilleval.runner.refusals import Refusals
from skilleval.store.recorder import Recorder
from skilleval.store.store import ResultStore
from skilleval.workspace.inputs import Fingerprinter

_SKIPPED = 'a "usually" eval: set RUN_EVALS=1 to run it'
# To pytest a test that returns False has passed, with a warning.
_RETURNING_IS_AN_ERROR = pytest.mark.filterwarnings("error::pytest.PytestReturnNotNoneWarning")


class EvalSession:
    def __init__(self, config: pytest.Config) -> None:
        self.config, self.logs = config, config.rootpath / "evals" / "logs"
        self.evals: dict[pytest.Item, Eval] = {}
        self.problems: dict[pytest.Item, str] = {}
        self.idle: set[pytest.Item] = set()
        self.takers: dict[tuple[str, str, str], pytest.Item] = {}
        self.refusals = Refusals(account)
        self.origins: set[str] = set()
        self.running: pytest.Item | None = None
        self.saving: Saving | None = None
        self.dry = config.option.collectonly or config.getoption("setuponly", False)
        if (folder := config.option.skilleval_store) and not self.dry:
            place = config.invocation_params.dir / os.path.expanduser(folder)
            store = ResultStore(place, label=config.option.skilleval_label or None)
            self.saving = Saving(store, getattr(config, "workerinput", {}).get("skilleval_run"))

    def adopt(self, items: list[pytest.Item]) -> None:
        sources, everything = Sources(), os.environ.get("RUN_EVALS", "").strip().lower() in ("1", "true", "yes")
        for item in items:
            try:
                self.evals[item] = test = read_eval(item, sources)
            except ArgumentError as error:
                self.problems[item] = str(error)
                continue
            if hasattr(pytest, "PytestReturnNotNoneWarning"):  # pytest 8.4.0 lacks it, and fails such a test itself.
                item.add_marker(_RETURNING_IS_AN_ERROR)
            if test.policy == "usually" and not everything:
                self.idle.add(item)
                item.add_marker(pytest.mark.skip(reason=_SKIPPED))

    @contextlib.contextmanager
    def rig(self, item: pytest.Function, harness: Any, judge: Any) -> Iterator[Rig]:
        if EVIDENCE not in item.stash:
            if self.dry:
                yield harness
                return
            pytest.fail("Name rig among the test's arguments, or mark it with @pytest.mark.skilleval.", pytrace=False)
        evidence = item.stash[EVIDENCE]
        test = evidence.test
        agent = _agent(harness, test)
        if (other := self.takers.setdefault((test.suite, test.id, agent.model), item)) is not item:
            pytest.fail(
                f"{other.nodeid} runs the same test on {agent.model}, and their results would mix. "
                "Run it once, or give each harness its own label=.",
                pytrace=False,
            )
        evidence.note_harness(agent)
        evidence.by_rig = test.loaded is None and "skilleval_harness" not in item._fixtureinfo.argnames
        stores = [self.saving.store.directory] if self.saving else []
        hide = (test.path.parent / "__pycache__", self.logs, *stores)
        rig = Rig(agent, judge, evidence, self.refusals, hide, item.function)
        try:
            yield rig
        finally:
            rig._close()

    def pytest_collection_finish(self, session: pytest.Session) -> None:
        if listed := self.config.option.skilleval_list:
            if self.problems:
                raise pytest.UsageError(*(f"{item.nodeid}: {problem}" for item, problem in self.problems.items()))
            write_listing(Path(listed), self.evals)
        due = [self.evals[item] for item in session.items if item in self.evals and item not in self.idle]
        if due and not session.testsfailed:
            self._open(due)

    @pytest.hookimpl(optionalhook=True)
    def pytest_configure_node(self, node: Any) -> None:
        node.workerinput["skilleval_run"] = self._open([])

    def _open(self, due: list[Eval]) -> str | None:
        """A store that can't be written is refused before anything is spent."""
        suites = {test.suite: test.loaded.suite for test in due if test.loaded}
        try:
            return self.saving.open(list(suites.values())).id if self.saving else None
        except SkillEvalError as error:
            raise pytest.UsageError(str(error)) from None

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_setup(self, item: pytest.Item) -> None:
        if item in self.problems:
            pytest.fail(self.problems[item], pytrace=False)

    @pytest.hookimpl(tryfirst=True)
    def pytest_runtest_protocol(self, item: pytest.Item, nextitem: pytest.Item | None) -> bool | None:
        if item not in self.evals or item in self.idle or self.dry or not isinstance(item, pytest.Function):
            return None
        test = self.evals[item]
        wanted, attempts, ended = self.config.option.skilleval_attempts or test.attempts, list[Attempt](), False
        item.ihook.pytest_runtest_logstart(nodeid=item.nodeid, location=item.location)
        self.running = item
        while not ended:
            made, ended = attempt(item, test, nextitem, last=len(attempts) + 1 == wanted)
            attempts.append(made)
            self._keep(item, test, made.trial, made, len(attempts))
        self.running = None
        # Attempts that were never made could have gone either way.
        unmade = [] if made.setup.skipped else [_unmade(made.trial) for _ in range(wanted - len(attempts))]
        for trial in unmade:
            self._keep(item, test, trial)
        for report in reports(test, attempts, [each.status for each in (*(a.trial for a in attempts), *unmade)]):
            if test.loaded and test.loaded.origin and hasattr(self.config, "workerinput"):
                vars(report)["skilleval_origin"] = str(test.loaded.origin)
            item.ihook.pytest_runtest_logreport(report=report)
        item.ihook.pytest_runtest_logfinish(nodeid=item.nodeid, location=item.location)
        return True

    def _keep(
        self, item: pytest.Function, test: Eval, trial: Trial, made: Attempt | None = None, number: int = 0
    ) -> None:
        if trial.model == NO_MODEL and (trial.status is Status.SKIP or "skilleval_harness" in item.fixturenames):
            return  # No agent was ever made, so there is no model to file it under.
        try:
            if self.saving:
                self.saving.add(test, trial)
            if made and made.log:
                text = f"{test.suite} {test.id} on {trial.model}, attempt {number}: {trial.status}"
                write_log(self.logs, (test.suite, test.id, trial.model), number, f"{text}\n{made.text(LOGGED)}\n")
        except (SkillEvalError, OSError) as error:
            item.session.shouldfail = f"skilleval stops, since what it pays for can't be kept: {error}"

    def pytest_runtest_logreport(self, report: pytest.TestReport) -> None:
        if self.running and EVIDENCE in self.running.stash and report.failed:
            self.running.stash[EVIDENCE].subtest_failed = True
        if origin := getattr(report, "skilleval_origin", None):
            self.origins.add(origin)

    def pytest_sessionfinish(self, session: pytest.Session, exitstatus: int) -> None:
        if not self.saving:
            return
        try:
            self.saving.learn(() if hasattr(self.config, "workerinput") else sorted(self.origins))
            self.saving.close(interrupted=exitstatus in (pytest.ExitCode.INTERRUPTED, pytest.ExitCode.INTERNAL_ERROR))
        except SkillEvalError as error:
            pytest.exit(str(error), returncode=pytest.ExitCode.INTERNAL_ERROR)


def _agent(given: Any, test: Eval) -> Harness:
    """From what the `skilleval_harness` fixture returned."""
    if given is None:
        raise ArgumentError("The skilleval_harness fixture returned None. Make it return the harness.")
    if isinstance(given, Mapping):
        if not test.loaded:
            raise ArgumentError("Only a suite names its agent. For this test, make skilleval_harness return a harness.")
        given = harnesses_by_suite(given, [test.loaded.suite])[test.suite]
    several = list(given) if isinstance(given, list | tuple | set) else [given]
    if len(several) != 1:
        raise ArgumentError(
            f"The skilleval_harness fixture returned {len(several)} harnesses, and a test runs on one. For a test on "
            "each, write @pytest.fixture(params=[...]) above it, and return request.param."
        )
    return as_harness(several[0])


def _unmade(last: Trial) -> Trial:
    error = last.error or ErrorKind.CANCELLED.with_message("pytest stopped")
    blank = Trial(case_id=last.case_id, model=last.model, status=Status.ERROR, error=error)
    return evolve(blank, fingerprints=last.fingerprints)


# MERGED FROM pytest_plugin.saving: A whole pytest session as one run of a store, however many workers it has.


class Saving:
    """`joined` is the id of the run that xdist's controller began, where this process is one of its workers."""

    def __init__(self, store: ResultStore, joined: str | None) -> None:
        self.store, self._joined = store, joined
        self._recorder: Recorder | None = None

    def open(self, suites: Sequence[Suite] = ()) -> Recorder:
        if self._recorder is None:
            joined = self._joined
            self._recorder = Recorder.join(self.store, joined) if joined else Recorder.begin(self.store, suites)
        return self._recorder

    def add(self, test: Eval, trial: Trial) -> None:
        case = CaseResult(suite=test.suite, id=test.id, model=trial.model, trials=(trial,), policy=test.policy)
        self.open().add(Results(cases=(case,), suites=(test.loaded.suite,) if test.loaded else ()))

    def learn(self, origins: Iterable[str]) -> None:
        """The controller collects nothing, but writes the committed files, which need the suites."""
        for origin in origins:
            with contextlib.suppress(SkillEvalError):  # It has been edited since. Its trials are kept all the same.
                self.open().add(Results(suites=tuple(as_suites(origin))))

    def close(self, *, interrupted: bool) -> None:
        if self._recorder and self._joined:
            self._recorder.close()
        elif self._recorder:
            self._recorder.finish("cancelled" if interrupted else "finished")


# MERGED FROM pytest_plugin.listing: What the collected evals declare, as JSON for `skilleval.improve`, which can't import a project's tests.


def write_listing(path: Path, evals: Mapping[pytest.Item, Eval]) -> None:
    fingerprinter, rows = Fingerprinter(), []
    for item, test in evals.items():
        assert isinstance(item, pytest.Function)
        row: dict[str, object] = {"suite": test.suite, "id": test.id, "policy": test.policy}
        row["node"] = "::".join((str(item.path), *(n.name for n in item.listchain() if isinstance(n, pytest.Class))))
        row["node"] = f"{row['node']}::{item.name}"
        row["needs_model"] = "skilleval_model" in item.fixturenames
        if loaded := test.loaded:
            parts, source = fingerprinter.of(loaded.case, loaded.suite.skills), loaded.case.source
            row |= {"case": parts.case, "checks": parts.checks, "path": source and str(source), "line": None}
        else:
            code = inspect.unwrap(item.function).__code__
            row |= {"case": None, "checks": test.version, "path": code.co_filename, "line": code.co_firstlineno}
        rows.append(row)
    path.write_text(json.dumps(rows), encoding="utf-8")
