"""What the way that a test function ended says about the agent."""

import os
import traceback
from pathlib import Path

import pytest

from skilleval.core.errors import describe
from skilleval.core.secrets import redact
from skilleval.core.text import clean, shorten
from skilleval.core.verdict import Status, Verdict
from skilleval.pytest_plugin.evidence import Evidence
from skilleval.pytest_plugin.transcript import SHOWN, THE_TEST

_NEVER_RAN = "test_error: the test passed without running the agent, which shows nothing. Call rig.run(prompt)."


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
    return Status.ERROR, describe(error, "test_error")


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
