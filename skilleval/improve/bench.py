"""Running one suite's copies under one budget."""

import os
import threading
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from skilleval.core import validators
from skilleval.core.errors import ArgumentError
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.suite import Suite
from skilleval.core.text import counted, listing
from skilleval.harnesses.base import Harness
from skilleval.improve.budget import Budget, Stopped
from skilleval.improve.earlier import ResultsLike
from skilleval.improve.proposer import Proposer
from skilleval.improve.skill_copies import answers_of, copied
from skilleval.runner.options import HarnessesLike, SuitesLike, as_suites, eval_files_around, harnesses_by_suite
from skilleval.runner.progress import Progress, is_shown
from skilleval.runner.refusals import is_refusal
from skilleval.runner.suite import run_suite
from skilleval.runner.task import Event
from skilleval.store.store import ResultStore
from skilleval.workspace.sandbox import require_sandbox_choice
from skilleval.workspace.workspace import Paths


def suites_to_improve(given: SuitesLike) -> list[Suite]:
    """`stability` and `promote` take pytest's files, so people try them here too."""
    if isinstance(given, str | os.PathLike) and os.fspath(given).partition("::")[0].endswith(".py"):
        raise ArgumentError(
            f"{given} is Python, and this needs to see each case's prompt and checks. "
            "Write the test as a Case and pass its Suite. pytest can still run it, through suite_tests(suite)."
        )
    return as_suites(given)


class Bench:
    """The original and the changed version both run from a copy, so that they differ in nothing but the change."""

    def __init__(
        self,
        suite: SuitesLike,
        harness: HarnessesLike,
        results: ResultsLike,
        *,
        max_cost: float | None,
        concurrency: int,
        sandbox: bool | str,
        hide: Paths,
        allow: Paths,
        progress: Progress,
    ) -> None:
        if len(suites := suites_to_improve(suite)) > 1:
            raise ArgumentError(f"One suite is improved at a time. Pass one of: {listing(s.name for s in suites)}.")
        validators.require_count("concurrency", concurrency)
        require_sandbox_choice(sandbox)
        is_shown(progress)
        self.suite, self.budget, self.sandbox = suites[0], Budget(max_cost), sandbox
        self.harnesses = harnesses_by_suite(harness, suites)[self.suite.name]
        around = eval_files_around((*self.suite.skills, *self.suite.neighbours))
        stores = [results.directory] if isinstance(results, ResultStore) else []
        self.hide = list(dict.fromkeys((*validators.paths(hide), *answers_of(self.suite), *around, *stores)))
        self._options: dict[str, Any] = {
            "concurrency": concurrency,
            "allow": validators.paths(allow),
            "progress": progress,
        }

    def proposer(self, model: Harness | str) -> Proposer:
        return Proposer(model, self.budget, self.hide, self.sandbox)

    def run(
        self,
        suite: Suite,
        changes: Mapping[Path, bytes] | None = None,
        harnesses: Sequence[Harness] | None = None,
        **design: Any,
    ) -> Results:
        """Ends early when a harness or the judge is refused, since `require_whole` will reject the results."""
        left, refused = self.budget.left(), threading.Event()

        def watch(event: Event) -> None:
            if event.result and is_refusal(event.result.error):
                refused.set()

        with copied(suite, self.hide, changes) as copy:
            results = run_suite(
                copy,
                harnesses or self.harnesses,
                baseline=False,
                max_cost=left,
                cancel=refused,
                on_event=watch,
                sandbox=self.sandbox,
                hide=self.hide,
                **self._options,
                **design,
            )
        self.budget.add(trial.usage for trial in every_trial(results))
        self.budget.add(trial.judge_usage for trial in every_trial(results))
        self.budget.add(run.usage for run in every_run(results.triggers))
        return results

    def require_whole(self, results: Results, when: str) -> None:
        """A comparison with gaps decides nothing: the runs in error may be the ones that would have shown harm."""
        errors = [f'case "{trial.case_id}": {trial.error}' for trial in every_trial(results) if trial.error]
        errors += (f"a query: {trigger.error}" for trigger in results.triggers if trigger.error)
        if errors:
            if any(": max_cost: " in error for error in errors):
                self.budget.left()
            first = min(errors, key=lambda error: ": cancelled: " in error).rstrip(".")
            raise Stopped(
                f"It is not known whether it works: {counted(len(errors), 'error')} {when}, first in {first}."
            )
