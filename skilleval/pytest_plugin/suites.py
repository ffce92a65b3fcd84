"""Suite files as tests."""

import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import pytest

from skilleval.core.case import every_assertion, needs_judge
from skilleval.core.errors import ArgumentError, HarnessError, LoadError
from skilleval.core.suite import Suite
from skilleval.core.verdict import Status
from skilleval.loaders.load import eval_files_around
from skilleval.pytest_plugin.evals import SuiteCase
from skilleval.pytest_plugin.rig import Rig
from skilleval.pytest_plugin.transcript import unmet
from skilleval.runner.options import as_suites, judge_for
from skilleval.runner.trial import run_trial
from skilleval.workspace.workspace import Paths


def suite_tests(
    *suites: Suite | str | os.PathLike[str], log: bool = False, sandbox: bool | str = True, allow: Paths = ()
) -> Callable[..., None]:
    """A test for each case, under the case's policy: `test_notes = suite_tests("skills/release-notes")`.

    Each argument is a `Suite` or a path (file, skill or repository). A relative path is looked for beside the calling
    file, then in each folder above it.
    """
    caller = Path(sys._getframe(1).f_globals.get("__file__", "test")).absolute()
    loaded = list(_load(suites, caller))
    as_suites([suite for suite, _ in loaded])  # It refuses none at all, and two of one name.
    around = eval_files_around(s for suite, _ in loaded if suite.neighbours for s in (*suite.skills, *suite.neighbours))
    hide = (caller, *around, *(source for suite, _ in loaded for source in suite.sources))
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
    def test(_skilleval_rig: Rig, skilleval_case: SuiteCase) -> None:
        _run(_skilleval_rig, skilleval_case, sandbox, allow)

    vars(test)["__test__"] = True  # Under a name without "test", pytest would pass it over in silence.
    return test


def _load(given: tuple[Suite | str | os.PathLike[str], ...], caller: Path) -> Iterator[tuple[Suite, Path | None]]:
    for each in given:
        origin = None
        if isinstance(each, str | os.PathLike):
            path = Path(each).expanduser()
            origin = next((f / path for f in caller.parents if (f / path).exists()), caller.parent / path)
        for suite in as_suites(origin or each):
            # Its cases would be left out, and the rest would pass.
            if unread := next((finding for finding in suite.findings if finding.rule == "unreadable-file"), None):
                raise LoadError(unread.message, unread.path, unread.line)
            yield suite, origin


def _run(rig: Rig, loaded: SuiteCase, sandbox: bool | str, allow: Paths) -> None:
    suite, case, evidence = loaded.suite, loaded.case, rig._evidence
    if not suite.allows(rig._harness.model, case):
        pytest.skip(f'the "models" of this case leave out {rig._harness.model}')
    with rig._unscored():
        judge, hide = judge_for(suite, rig._judge), (*rig._hide, *loaded.hide)
        needed, subject = judge if needs_judge(every_assertion(case)) else None, evidence.test.subject
        rig._refusals.raise_if_refused("model", rig._harness, subject)
        rig._refusals.raise_if_refused("judge", needed, subject)
        trial = run_trial(case, rig._harness, skills=suite.skills, judge=judge, sandbox=sandbox, hide=hide, allow=allow)
    evidence.whole = trial
    rig._refusals.record_result(rig._harness, needed, subject, trial)
    if trial.status is Status.ERROR:
        raise HarnessError(str(trial.error))
    if trial.status is Status.SKIP:
        pytest.skip(next((v.evidence or v.reason for v in trial.verdicts), "nothing was graded"))
    if trial.status is Status.FAIL:
        pytest.fail(unmet(trial.verdicts) or f"It scored {trial.score:.2f}, below {case.threshold}.", pytrace=False)
