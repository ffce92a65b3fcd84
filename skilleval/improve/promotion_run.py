"""The one run that a promoted test has to pass. Each function returns what speaks against it, if anything."""

import tempfile
from collections.abc import Sequence

from skilleval.core.results import Results
from skilleval.core.text import shorten
from skilleval.core.verdict import Status
from skilleval.improve.stability_sources import Declared, run_pytest
from skilleval.judge.grade import JudgeLike
from skilleval.runner.options import HarnessesLike
from skilleval.runner.suite import run_suite
from skilleval.store.store import ResultStore


def against_tests(tests: Sequence[Declared], arguments: Sequence[str]) -> str | None:
    # pytest exits with 0 where a test is skipped, so the results are read from a store. It is not the user's.
    with tempfile.TemporaryDirectory(prefix="skilleval-") as folder:
        own = ["--skilleval-attempts=1", f"--skilleval-store={folder}"]
        done = run_pytest([*(node for test in tests for node in test.nodes), *arguments, *own])
        cases = [case for run in ResultStore(folder).history() for case in run.results.cases]
    passed = {(case.suite, case.id) for case in cases if case.status is Status.PASS}
    sound = not done.returncode and passed >= {test.key for test in tests}
    return None if sound else f"pytest said:\n{shorten(done.stdout, 4000)}"


def against_cases(test: Declared, harness: HarnessesLike, judge: JudgeLike, sandbox: bool | str) -> str | None:
    assert test.loaded
    suite = test.loaded.select(ids=test.id)
    results = run_suite(
        suite, harness, tiers="evals", trials=1, baseline=False, judge=judge, sandbox=sandbox, progress=False
    )
    own = Results(cases=results.cases)  # A finding about another case is not this one's failure.
    return None if own.passed else f"The results:\n{own}"
