"""Running one attempt at a test, and combining all attempts into the one result that pytest shows."""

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
from skilleval.pytest_plugin.state import NO_MODEL, AttemptState
from skilleval.pytest_plugin.transcript import REPORT_LIMIT, TEST_VERDICT, format_score, format_transcript
from skilleval.runner.refusals import is_refusal

STATE = pytest.StashKey[AttemptState]()
_NEVER_RAN = ErrorKind.TEST.with_message(
    "the test passed without running the agent, which shows nothing. Call rig.run(prompt)."
)


@frozen
class Attempt:
    """A finished attempt. `call` is `None` if the set-up did not pass.

    `is_last` says that no attempt follows, so that fixtures with a wider scope may have been torn down too.
    """

    setup: pytest.TestReport
    call: pytest.TestReport | None
    teardown: pytest.TestReport
    trial: Trial
    prompts: tuple[str, ...]
    secrets: set[str]
    log: bool
    is_last: bool

    def transcript(self, *, for_log: bool) -> str:
        return format_transcript(self.trial, self.prompts, self.secrets, for_log=for_log)


def run_attempt(item: pytest.Function, test: Eval, nextitem: pytest.Item | None, *, is_last: bool) -> Attempt:
    """Set up, call and tear down a test. A skip, a refusal or a session that is stopping makes the attempt the last."""
    item.stash[STATE] = state = AttemptState(test)
    if not item._request:
        _reset_item(item)
    setup, error = _run_phase(item, "setup", lambda: item.ihook.pytest_runtest_setup(item=item))
    call = None
    if setup.passed:
        call, error = _run_phase(item, "call", lambda: item.ihook.pytest_runtest_call(item=item))
    if state.harness is None and not setup.skipped:
        state.model = _model_without_rig(item)
    secrets = state.secrets  # A fixture's teardown may take its key out of the environment.
    status, reason = _test_status(call or setup, error, state)
    verdict = Verdict(status, text=TEST_VERDICT, reason=shorten(redact(clean(reason), secrets), REPORT_LIMIT))

    refused = is_refusal(state.suite_trial.error if state.suite_trial else state.error)
    stopping = bool(item.session.shouldfail or item.session.shouldstop)
    is_last = is_last or setup.skipped or refused or stopping
    # pytest tears down what the next node doesn't need. With the parent as that node, it is this test's own fixtures.
    next_node: Any = None if stopping else nextitem if is_last else item.parent
    teardown, _ = _run_phase(
        item, "teardown", lambda: item.ihook.pytest_runtest_teardown(item=item, nextitem=next_node)
    )
    item._request, item.funcargs = False, None  # type: ignore[assignment]
    del item.stash[STATE]
    state.saved_secrets |= secrets
    trial = state.to_trial(verdict)
    return Attempt(setup, call, teardown, trial, state.prompts, secrets, test.log or state.log, is_last)


def _reset_item(item: pytest.Function) -> None:
    """Prepare an item to run again, for which pytest has no public interface."""
    item._initrequest()
    item._report_sections.clear()
    if vars(item).pop("_instance", None) is not None:
        item._obj = None


def _run_phase(
    item: pytest.Item, when: Literal["setup", "call", "teardown"], run: Callable[[], object]
) -> tuple[pytest.TestReport, BaseException | None]:
    call = pytest.CallInfo.from_call(run, when, reraise=(pytest.exit.Exception, KeyboardInterrupt))
    report = item.ihook.pytest_runtest_makereport(item=item, call=call)
    if call.excinfo and report.failed:
        item.ihook.pytest_exception_interact(node=item, call=call, report=report)
    return report, call.excinfo.value if call.excinfo else None


def _model_without_rig(item: pytest.Function) -> str:
    """Find the model of a test that runs the agent itself, or whose set-up failed.

    A failed set-up needs a model too, so that a nightly run without a key shows in the history.
    """
    if "_skilleval_context" not in item.fixturenames and (harness := item.funcargs.get("skilleval_harness")):
        return str(getattr(harness, "model", harness))
    fixtures = item._fixtureinfo.name2fixturedefs.get("skilleval_harness")
    # A project's own fixture may give the model another name.
    is_our_fixture = fixtures and fixtures[-1].func.__module__.startswith(f"{__package__}.")
    if is_our_fixture and hasattr(item, "callspec"):
        return str(item.callspec.params.get("skilleval_model", NO_MODEL))
    return NO_MODEL


def _test_status(report: pytest.TestReport, error: BaseException | None, state: AttemptState) -> tuple[Status, str]:
    """Decide what the test's ending says about the agent, and give the reason.

    `report` is that of the call, or of the set-up if that did not pass.
    """
    if report.skipped and (report.when == "setup" or not hasattr(report, "wasxfail")):
        return Status.SKIP, str(error or "")
    agent_ran = report.when == "call" and (state.agent_usages or state.verdicts or not state.uses_only_rig)
    if error is None:
        if not agent_ran:
            return Status.ERROR, _NEVER_RAN
        # Subtests, and plugins that gather several failures, raise nothing.
        if state.subtest_failed or (report.failed and not report.longreprtext.startswith("[XPASS")):
            return Status.FAIL, report.longreprtext or "a subtest failed"
        return Status.PASS, ""
    timed_out = isinstance(error, pytest.fail.Exception) and str(error).startswith("Timeout")  # pytest-timeout
    failed = isinstance(error, AssertionError | pytest.fail.Exception) or _is_missing_workspace_file(error, state)
    if agent_ran and failed and not timed_out:
        return Status.FAIL, str(error) or type(error).__name__
    return Status.ERROR, describe(error, ErrorKind.TEST)


def _is_missing_workspace_file(error: BaseException, state: AttemptState) -> bool:
    """Whether the test read a file that the agent didn't write. That is a failure, since errors are not scored."""
    if not isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return False
    workspaces = [conversation.workspace for conversation in state.conversations if conversation.replies]
    if isinstance(error.filename, str | os.PathLike):
        return any(Path(error.filename).is_relative_to(workspace.path) for workspace in workspaces)
    # Errors from a workspace's own methods have no filename.
    callers = [frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__)]
    return any(caller is workspace for caller in callers for workspace in workspaces)


def combine_reports(test: Eval, attempts: Sequence[Attempt], statuses: Sequence[Status]) -> list[pytest.TestReport]:
    """Make the reports that pytest shows for the test. `statuses` include those of attempts that were not run.

    They are the reports of the first attempt that ended as the whole test did, with the score and the transcripts of
    all failed attempts added.
    """
    status = case_status(statuses, test.policy)
    chosen = next(attempt for attempt in attempts if attempt.trial.status is status)
    main = chosen.call or chosen.setup
    teardown = next((attempt.teardown for attempt in attempts if attempt.teardown.failed), attempts[-1].teardown)
    main.duration = sum((attempt.call or attempt.setup).duration for attempt in attempts)
    if status is Status.ERROR:
        # To pytest, whatever goes wrong in the call is a failure, and only the set-up can be in error.
        if not (main.failed and kind_of(chosen.trial.error) is ErrorKind.TEST):
            main.longrepr = chosen.trial.error
        main.when, main.outcome = "setup", "failed"
        vars(main).pop("wasxfail", None)
    if status is not Status.SKIP:
        score = f"{format_score(statuses)}, {test.policy}: {status}"
        vars(main)["skilleval_score"] = score
        for report in (main, teardown):
            report.user_properties.append(("skilleval", score))
    for number, attempt in enumerate(attempts, 1):
        trial = attempt.trial
        adds_information = trial.replies or trial.error != chosen.trial.error
        if main.failed and trial.status in (Status.FAIL, Status.ERROR) and adds_information:
            title = f"attempt {number} of {len(statuses)}: {trial.status}"
            _add_to_failure(main, title, attempt.transcript(for_log=False))
    reports = [main, teardown] if main.when == "setup" else [chosen.setup, main, teardown]
    secrets = {secret for attempt in attempts for secret in attempt.secrets}
    for report in reports:
        _redact_report(report, secrets)
    return reports


def _add_to_failure(report: pytest.TestReport, title: str, text: str) -> None:
    """Add a section to the failure itself, since JUnit files and --show-capture leave out a report's own sections."""
    if add := getattr(report.longrepr, "addsection", None):
        add(title, text)
    else:
        report.longrepr = f"{report.longrepr}\n\n{title}\n{text}"


def _redact_report(report: pytest.TestReport, secrets: set[str]) -> None:
    report.sections = [(title, redact(text, secrets)) for title, text in report.sections]
    if report.failed and (redacted := redact(report.longreprtext, secrets)) != report.longreprtext:
        report.longrepr = redacted
