"""`suite_tests`: run the cases of suites as pytest tests."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from skilleval.core import validators
from skilleval.core.case import every_assertion, needs_judge
from skilleval.core.errors import ArgumentError, HarnessError, LoadError
from skilleval.core.suite import Suite
from skilleval.core.verdict import Status
from skilleval.fingerprints.parts import harness_digest, sandbox_digest, with_agent
from skilleval.loaders.arms import arms_of
from skilleval.loaders.load import eval_files_around
from skilleval.pytest_plugin.evals import SuiteCase
from skilleval.pytest_plugin.rig import RigContext
from skilleval.pytest_plugin.transcript import format_failures
from skilleval.runner.options import as_suites, judge_for
from skilleval.runner.plan import default_install
from skilleval.runner.trial import run_trial
from skilleval.workspace.workspace import Paths


def suite_tests(
    *suites: Suite | str | os.PathLike[str], log: bool = False, sandbox: bool | str = True, allow: Paths = ()
) -> Callable[..., None]:
    """Make a pytest test for each case, under the case's policy: `test_notes = suite_tests("skills/release-notes")`.

    No baseline or trigger runs.

    Args:
        *suites: Each is a `Suite` or a path (an eval file, a skill or a repository). A relative path is looked for
            beside the calling file, then in each folder above it.
        log: Whether to write every attempt to `evals/logs`.
        sandbox: `True`, `False` for none, or the name of a back end.
        allow: Paths outside the workspace that the agent can read and write.

    Returns:
        A parametrized test function. Assign it to a name in the test file.

    Raises:
        LoadError: If a suite or one of its files can't be read.
        SkillEvalError: If there is no suite or no case, or if two suites have the same name.
    """
    caller = Path(sys._getframe(1).f_globals.get("__file__", "test")).absolute()
    loaded = list(_load_suites(suites, caller))
    as_suites([suite for suite, _ in loaded])  # Raises if there is no suite, or if two have the same name.
    skills = (skill for suite, _ in loaded if suite.neighbours for skill in (*suite.skills, *suite.neighbours))
    hide = (caller, *eval_files_around(skills), *(source for suite, _ in loaded for source in suite.sources))
    params = [
        pytest.param(
            SuiteCase(suite, case, origin, hide),
            id=case.id if len(loaded) == 1 else f"{suite.name}/{case.id}",
            marks=pytest.mark.skilleval(case.policy, log=log),
        )
        for suite, origin in loaded
        for case in suite.cases
    ]
    if not params:
        raise ArgumentError(f'Suite "{loaded[0][0].name}" has no cases, so there is nothing to test. Add one.')

    @pytest.mark.parametrize("skilleval_case", params)
    def test(_skilleval_context: RigContext, skilleval_case: SuiteCase) -> None:
        _run_case(_skilleval_context, skilleval_case, sandbox, allow)

    vars(test)["__test__"] = True  # Otherwise pytest silently ignores it under a name without "test".
    return test


def _load_suites(
    suites: tuple[Suite | str | os.PathLike[str], ...], caller: Path
) -> Iterator[tuple[Suite, Path | None]]:
    """Yield each suite with the path that it was loaded from, if any."""
    for each in suites:
        origin = None
        if isinstance(each, str | os.PathLike):
            path = Path(each).expanduser()
            origin = next((f / path for f in caller.parents if (f / path).exists()), caller.parent / path)
        for suite in as_suites(origin or each):
            # Otherwise that file's cases would be left out, and the rest would pass.
            if unreadable := next((finding for finding in suite.findings if finding.rule == "unreadable-file"), None):
                raise LoadError(unreadable.message, unreadable.path, unreadable.line)
            yield suite, origin


def _run_case(context: RigContext, suite_case: SuiteCase, sandbox: bool | str, allow: Paths) -> None:
    """Run one trial of the case, and end the test as that trial ended."""
    suite, case = suite_case.suite, suite_case.case
    harness, refusals, subject = context.harness, context.refusals, context.state.test.subject
    if not suite.allows(harness.model, case):
        pytest.skip(f'the "models" of this case leave out {harness.model}')
    with context.recording_errors():
        judge = judge_for(suite, context.judge)
        needed_judge = judge if needs_judge(every_assertion(case)) else None
        refusals.raise_if_refused("model", harness, subject)
        refusals.raise_if_refused("judge", needed_judge, subject)
        hide = (*context.hide, *suite_case.hide)
        plugins = arms_of(suite, default_install(suite, harness))[0].plugins
        trial = run_trial(
            case, harness, skills=suite.skills, plugins=plugins, judge=judge, sandbox=sandbox, hide=hide, allow=allow
        )
    # What we hide by ourselves is no option of the caller's, so a sweep can reuse the trial.
    allowed = validators.paths(allow)
    context.state.agent_digest = harness_digest(harness, allowed) if allowed else context.state.agent_digest
    context.state.suite_trial = with_agent(trial, context.state.agent_digest, sandbox_digest(sandbox, allowed))
    refusals.record_result(harness, needed_judge, subject, trial)
    if trial.status is Status.ERROR:
        raise HarnessError(str(trial.error))
    if trial.status is Status.SKIP:
        pytest.skip(next((v.evidence or v.reason for v in trial.verdicts), "nothing was graded"))
    if trial.status is Status.FAIL:
        pytest.fail(
            format_failures(trial.verdicts) or f"It scored {trial.score:.2f}, below {case.threshold}.", pytrace=False
        )
