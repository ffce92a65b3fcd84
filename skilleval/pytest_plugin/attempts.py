"""One attempt at a test, which pytest itself would run only once."""

import os
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import pytest
from attrs import frozen

from skilleval.core.errors import ErrorKind, describe, kind_of
from skilleval.core.secrets import redact
from skilleval.core.text import clean, shorten
from skilleval.core.trial import Trial, case_status
from skilleval.core.verdict import Status, Verdict
from skilleval.pytest_plugin.evals import Eval
from skilleval.pytest_plugin.evidence import NO_MODEL, Evidence
from skilleval.pytest_plugin.transcript import SHOWN, THE_TEST, score, transcript
from skilleval.runner.refusals import is_refusal

EVIDENCE = pytest.StashKey[Evidence]()


@frozen
class Attempt:
    """`call` is `None` where the set-up did not pass."""

    setup: pytest.TestReport
    call: pytest.TestReport | None
    teardown: pytest.TestReport
    trial: Trial
    prompts: tuple[str, ...]
    secrets: set[str]
    log: bool

    def text(self, limit: int) -> str:
        return transcript(self.trial, self.prompts, self.secrets, limit)


def attempt(item: pytest.Function, test: Eval, nextitem: pytest.Item | None, *, last: bool) -> tuple[Attempt, bool]:
    """Set up, call and tear down. It also says whether this was the end, so that wider fixtures have gone too."""
    item.stash[EVIDENCE] = evidence = Evidence(test)
    if not item._request:
        _renew(item)
    setup, error = _phase(item, "setup", lambda: item.ihook.pytest_runtest_setup(item=item))
    call = None
    if setup.passed:
        call, error = _phase(item, "call", lambda: item.ihook.pytest_runtest_call(item=item))
    if evidence.harness is None and not setup.skipped:
        evidence.model = _model_without_rig(item)
    secrets = evidence.secrets  # A fixture may take its key out of the environment again.
    verdict = ending(call or setup, error, evidence)
    refused = is_refusal(evidence.whole.error if evidence.whole else evidence.error)
    stopping = bool(item.session.shouldfail or item.session.shouldstop)
    last = last or setup.skipped or refused or stopping
    # pytest tears down whatever the next node doesn't lie within. With the parent, that is this test's own fixtures.
    following: Any = None if stopping else nextitem if last else item.parent
    teardown, _ = _phase(item, "teardown", lambda: item.ihook.pytest_runtest_teardown(item=item, nextitem=following))
    item._request, item.funcargs = False, None  # type: ignore[assignment]
    del item.stash[EVIDENCE]
    evidence.known_secrets |= secrets
    turns = (turn for c in evidence.conversations for turn in c.case.turns[: len(c.replies)])
    prompts = tuple(turn.prompt for turn in (test.loaded.case.turns if test.loaded else turns))
    return Attempt(setup, call, teardown, evidence.trial(verdict), prompts, secrets, test.log or evidence.log), last


def _model_without_rig(item: pytest.Function) -> str:
    """For a test that runs the agent itself, or whose set-up failed: a night without a key belongs in the history."""
    if "_skilleval_rig" not in item.fixturenames and (harness := item.funcargs.get("skilleval_harness")):
        return str(getattr(harness, "model", harness))
    fixtures = item._fixtureinfo.name2fixturedefs.get("skilleval_harness")
    # A project's own fixture may give the model another name.
    ours = fixtures and fixtures[-1].func.__module__.startswith(f"{__package__}.") and hasattr(item, "callspec")
    return str(item.callspec.params.get("skilleval_model", NO_MODEL)) if ours else NO_MODEL


def _renew(item: pytest.Function) -> None:
    """pytest has no public way to run an item again."""
    item._initrequest()
    item._report_sections.clear()
    if vars(item).pop("_instance", None) is not None:
        item._obj = None


def _phase(
    item: pytest.Item, when: Literal["setup", "call", "teardown"], run: Callable[[], object]
) -> tuple[pytest.TestReport, BaseException | None]:
    call = pytest.CallInfo.from_call(run, when, reraise=(pytest.exit.Exception, KeyboardInterrupt))
    report = item.ihook.pytest_runtest_makereport(item=item, call=call)
    if call.excinfo and report.failed:
        item.ihook.pytest_exception_interact(node=item, call=call, report=report)
    return report, call.excinfo.value if call.excinfo else None


# MERGED FROM pytest_plugin.endings: What the way that a test function ended says about the agent.


_NEVER_RAN = ErrorKind.TEST.with_message(
    "the test passed without running the agent, which shows nothing. Call rig.run(prompt)."
)


def ending(report: pytest.TestReport, error: BaseException | None, evidence: Evidence) -> Verdict:
    """`report` is that of the call, or of the set-up where that did not pass."""
    status, reason = _status(report, error, evidence)
    return Verdict(status, text=THE_TEST, reason=shorten(redact(clean(reason), evidence.secrets), SHOWN))


def _status(report: pytest.TestReport, error: BaseException | None, evidence: Evidence) -> tuple[Status, str]:
    if report.skipped and (report.when == "setup" or not hasattr(report, "wasxfail")):
        return Status.SKIP, str(error or "")
    had_a_try = report.when == "call" and (evidence.spent or evidence.verdicts or not evidence.by_rig)
    if error is None:
        if not had_a_try:
            return Status.ERROR, _NEVER_RAN
        # Subtests, and plugins that gather several failures, raise nothing.
        if evidence.subtest_failed or (report.failed and not report.longreprtext.startswith("[XPASS")):
            return Status.FAIL, report.longreprtext or "a subtest failed"
        return Status.PASS, ""
    out_of_time = isinstance(error, pytest.fail.Exception) and str(error).startswith("Timeout")  # pytest-timeout
    failed = isinstance(error, AssertionError | pytest.fail.Exception) or _missed_a_file(error, evidence)
    if had_a_try and failed and not out_of_time:
        return Status.FAIL, str(error) or type(error).__name__
    return Status.ERROR, describe(error, ErrorKind.TEST)


def _missed_a_file(error: BaseException, evidence: Evidence) -> bool:
    """Whether the test read a file that the agent didn't leave. As an error, that would enter no rate."""
    if not isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return False
    workspaces = [conversation.workspace for conversation in evidence.conversations if conversation.replies]
    if isinstance(error.filename, str | os.PathLike):
        return any(Path(error.filename).is_relative_to(workspace.path) for workspace in workspaces)
    # A workspace's own methods name no path.
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(caller is workspace for caller in callers for workspace in workspaces)


# MERGED FROM pytest_plugin.reporting: All the attempts at a test as the one result that pytest shows.


def reports(test: Eval, attempts: Sequence[Attempt], statuses: Sequence[Status]) -> list[pytest.TestReport]:
    """Those of the first attempt that ended as the whole test did, with the score and what went wrong in any."""
    status = case_status(statuses, test.policy)
    chosen = next(each for each in attempts if each.trial.status is status)
    main = chosen.call or chosen.setup
    teardown = next((each.teardown for each in attempts if each.teardown.failed), attempts[-1].teardown)
    main.duration = sum((each.call or each.setup).duration for each in attempts)
    if status is Status.ERROR:
        # To pytest, whatever goes wrong in the call is a failure, and only the set-up can be in error.
        if not (main.failed and kind_of(chosen.trial.error) is ErrorKind.TEST):
            main.longrepr = chosen.trial.error
        main.when, main.outcome = "setup", "failed"
        vars(main).pop("wasxfail", None)
    if status is not Status.SKIP:
        scored = f"{score(statuses)}, {test.policy}: {status}"
        vars(main)["skilleval_score"] = scored
        for report in (main, teardown):
            report.user_properties.append(("skilleval", scored))
    for number, each in enumerate(attempts, 1):
        # They go into the failure itself, since JUnit files and --show-capture leave out a report's own sections.
        news = each.trial.replies or each.trial.error != chosen.trial.error
        if main.failed and each.trial.status in (Status.FAIL, Status.ERROR) and news:
            _add_section(main, f"attempt {number} of {len(statuses)}: {each.trial.status}", each.text(SHOWN))
    found = [main, teardown] if main.when == "setup" else [chosen.setup, main, teardown]
    for report in found:
        _redact(report, set[str]().union(*(each.secrets for each in attempts)))
    return found


def _add_section(report: pytest.TestReport, title: str, text: str) -> None:
    if add := getattr(report.longrepr, "addsection", None):
        add(title, text)
    else:
        report.longrepr = f"{report.longrepr}\n\n{title}\n{text}"


def _redact(report: pytest.TestReport, secrets: set[str]) -> None:
    report.sections = [(title, redact(text, secrets)) for title, text in report.sections]
    if report.failed and (kept := redact(report.longreprtext, secrets)) != report.longreprtext:
        report.longrepr = kept
