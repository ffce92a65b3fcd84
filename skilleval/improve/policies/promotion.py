"""`promote`: change a stable test from "usually" to "always", if it passes one more run."""

import tempfile
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from attrs import evolve, frozen

from skilleval.core.errors import ArgumentError, LoadError, SkillEvalError
from skilleval.core.results import Results
from skilleval.core.run import Run
from skilleval.core.text import listing, shorten, suggestion
from skilleval.core.validators import StrPath
from skilleval.core.verdict import Status
from skilleval.improve.file_edits import replace_one
from skilleval.improve.policies.declarations import Declaration, declared_in, run_pytest
from skilleval.improve.policies.edits import data_edits, python_edits
from skilleval.improve.policies.stability import as_history, as_models, measurements_in, standing
from skilleval.judge.grade import JudgeLike
from skilleval.runner.options import HarnessesLike
from skilleval.runner.suite import run_suite
from skilleval.store.store import ResultStore


@frozen
class Promotion:
    """What `promote` did. It is true if the test was promoted.

    Attributes:
        promoted: Whether the policy was changed. If not, the file is as it was.
        reason: What happened, as a sentence.
        path: The file that declares the test, if there is one.
    """

    promoted: bool
    reason: str
    path: Path | None = None

    def __bool__(self) -> bool:
        return self.promoted

    def __str__(self) -> str:
        return f"{'Promoted' if self.promoted else 'Not promoted'}: {self.reason}"


def promote(
    path: StrPath,
    id: str | int,
    history: Iterable[Run],
    *,
    harness: HarnessesLike | None = None,
    models: str | Iterable[str] | None = None,
    label: str | None = "nightly",
    judge: JudgeLike = "auto",
    sandbox: bool | str = True,
    pytest_args: Sequence[str] = (),
) -> Promotion:
    """Make a test or case "always", if `stability` finds it ready and it then passes once more.

    Nothing in its file changes but the policy.

    Args:
        path: A test file, an eval file or a folder.
        id: The case's id or the test's name. A function's name stands for all of its variants.
        history: A store's `history()`.
        harness: The agent for the last run. By default the `skilleval_harness` fixture, or else the history's models.
        models, label: As for `stability`.
        judge, sandbox: As for `run_suite`, for a suite's case.
        pytest_args: Further arguments for pytest, for a test.

    Returns:
        Whether it was promoted, and why or why not.

    Raises:
        SkillEvalError: If there is no such test, or its file can't be read or written.
    """
    measured, wanted = measurements_in(as_history(history), label), as_models(models)
    before = declared_in(path, pytest_args)
    chosen = _chosen(before, str(id), path)
    first, file = chosen[0], chosen[0].path
    if all(each.policy == "always" for each in chosen):
        return Promotion(False, f'{id} is "always" already.', file)
    standings = [standing(each, measured.get(each.key, {}), wanted, label) for each in chosen]
    if reasons := [f"{each.id}: {reason}." for each in standings for reason in each.promotion_obstacles]:
        return Promotion(False, " ".join(reasons), file)
    if file is None:
        return Promotion(False, f'{id} is written in code. Give its Case policy="always".')
    if first.line and (others := [d.id for d in before if (d.path, d.line) == (file, first.line) and d not in chosen]):
        return Promotion(False, f"{id} shares its function with {listing(others)}. Promote them together.", file)
    ran_on = list(dict.fromkeys(model for each in standings for model in each.models))
    arguments = [*pytest_args, *_model_options(harness, ran_on, first)] if first.nodes else []
    expected = _policies(evolve(each, policy="always") if each in chosen else each for each in before)

    def read_edited() -> list[Declaration] | None:
        try:
            after = declared_in(path, arguments or pytest_args)
        except LoadError:
            return None
        return [d for d in after if d.key in {c.key for c in chosen}] if _policies(after) == expected else None

    def run_once(tests: list[Declaration]) -> str | None:
        if first.nodes:
            return _run_tests(tests, arguments)
        return _run_case(tests[0], ran_on if harness is None else harness, judge, sandbox)

    return _try_edits(first, file, read_edited, run_once)


def _try_edits(
    test: Declaration,
    file: Path,
    read_edited: Callable[[], list[Declaration] | None],
    run_once: Callable[[list[Declaration]], str | None],
) -> Promotion:
    """Find the edit that changes only this policy, and keep it if the test then passes."""
    original = file.read_bytes()
    for data in python_edits(original, test.line) if test.line else data_edits(original, file, test.id):
        promoted = False
        try:
            _write(file, data)
            if (tests := read_edited()) is None:
                continue
            try:
                failure = run_once(tests)
            except SkillEvalError as error:
                failure = str(error)
            if failure:
                return Promotion(False, f"{test.id} did not pass its last run, so the file is back. {failure}", file)
            promoted = True
            return Promotion(True, f'{listing(each.id for each in tests)} passed once more, and is "always".', file)
        finally:
            if not promoted:
                _restore(file, data, original)
    hint = 'a @pytest.mark.skilleval("usually") of its own' if test.line else 'a "policy" of its own, set to "usually"'
    return Promotion(False, f"The policy of {test.id} can't be changed alone. Give it {hint}.", file)


def _chosen(declared: list[Declaration], id: str, path: StrPath) -> list[Declaration]:
    """Find the declarations that `id` names."""
    chosen = [d for d in declared if id in (d.id, f"{d.suite}::{d.id}") or (d.line and d.id.partition("[")[0] == id)]
    if not chosen:
        raise ArgumentError(f'{path} has no eval "{id}". {suggestion(id, (each.id for each in declared))}')
    if len(suites := dict.fromkeys(each.suite for each in chosen)) > 1:
        raise ArgumentError(f'{listing(suites)} each have a "{id}". Name one: "{chosen[0].suite}::{id}".')
    return chosen


def _policies(declared: Iterable[Declaration]) -> dict[tuple[str, str], object]:
    return {each.key: (each.policy, each.version) for each in declared}


def _model_options(harness: object, ran_on: list[str], test: Declaration) -> list[str]:
    given = list(harness) if isinstance(harness, list | tuple) else [] if harness is None else [harness]
    if not all(isinstance(each, str) for each in given):
        raise ArgumentError("pytest takes a harness by its model's name only. Define a skilleval_harness fixture.")
    return [f"--skilleval-model={model}" for model in given or (ran_on if test.needs_model else ())]


def _restore(file: Path, ours: bytes, original: bytes) -> None:
    if (now := file.read_bytes()) == ours:
        _write(file, original)
    elif now != original:
        raise LoadError('was edited during the last run, which did not pass. Set the policy back to "usually".', file)


def _write(file: Path, data: bytes) -> None:
    try:
        replace_one(file.resolve(), data)
    except OSError as error:
        raise LoadError(f"can't be written: {error.strerror}. Check its folder's permissions.", file) from None


def _run_tests(tests: Sequence[Declaration], arguments: Sequence[str]) -> str | None:
    """Run pytest tests once. Returns a description of the failure, or `None` if all passed."""
    # pytest exits with 0 where a test is skipped, so the results are read from a store. It is not the user's.
    with tempfile.TemporaryDirectory(prefix="skilleval-") as folder:
        own = ["--skilleval-attempts=1", f"--skilleval-store={folder}"]
        done = run_pytest([*(node for test in tests for node in test.nodes), *arguments, *own])
        cases = [case for run in ResultStore(folder).history() for case in run.results.cases]
    passed = {(case.suite, case.id) for case in cases if case.status is Status.PASS}
    succeeded = not done.returncode and passed >= {test.key for test in tests}
    return None if succeeded else f"pytest said:\n{shorten(done.stdout, 4000)}"


def _run_case(test: Declaration, harness: HarnessesLike, judge: JudgeLike, sandbox: bool | str) -> str | None:
    """Run a suite's case once. Returns a description of the failure, or `None` if it passed."""
    assert test.loaded
    suite = test.loaded.select(ids=test.id)
    results = run_suite(
        suite, harness, tiers="evals", trials=1, baseline=False, judge=judge, sandbox=sandbox, progress=False
    )
    own = Results(cases=results.cases)  # A finding about another case is not this one's failure.
    return None if own.passed else f"The results:\n{own}"
