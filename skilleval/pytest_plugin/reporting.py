"""All the attempts at a test as the one result that pytest shows."""

from collections.abc import Sequence

import pytest

from skilleval.core.secrets import redact
from skilleval.core.trial import case_status
from skilleval.core.verdict import Status
from skilleval.pytest_plugin.attempts import Attempt
from skilleval.pytest_plugin.evals import Eval
from skilleval.pytest_plugin.transcript import SHOWN, score


def reports(test: Eval, attempts: Sequence[Attempt], statuses: Sequence[Status]) -> list[pytest.TestReport]:
    """Those of the first attempt that ended as the whole test did, with the score and what went wrong in any."""
    status = case_status(statuses, test.policy)
    chosen = next(each for each in attempts if each.trial.status is status)
    main = chosen.call or chosen.setup
    teardown = next((each.teardown for each in attempts if each.teardown.failed), attempts[-1].teardown)
    main.duration = sum((each.call or each.setup).duration for each in attempts)
    if status is Status.ERROR:
        # To pytest, whatever goes wrong in the call is a failure, and only the set-up can be in error.
        if not (main.failed and str(chosen.trial.error).startswith("test_error")):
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
