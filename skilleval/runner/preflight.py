"""What would be wrong for every trial, found before any is paid for."""

from collections.abc import Iterable

from skilleval.assertions.base import BaseAssertion
from skilleval.core.case import every_assertion
from skilleval.harnesses.choice import preflight
from skilleval.judge.grading import needs_judge
from skilleval.runner.trial_task import TrialTask
from skilleval.workspace.sandbox import backend


def require_ready(tasks: Iterable[TrialTask]) -> None:
    """Raise unless every harness, judge and sandbox that these tasks need can run here."""
    runners: dict[int, object] = {}
    sandboxes = set()
    for task in tasks:
        assertions = every_assertion(task.case)
        runners[id(task.harness)] = task.harness
        if needs_judge(assertions):
            runners[id(task.judge)] = task.judge
        runs_command = any(isinstance(a, BaseAssertion) and a._changes_workspace for a in assertions)
        if runs_command or getattr(task.harness, "_starts_programs", False):
            sandboxes.add(task.conditions.sandbox)
    for runner in runners.values():
        preflight(runner)
    for sandbox in sandboxes:
        backend(sandbox)
