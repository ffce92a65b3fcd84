"""The one run that a promoted test has to pass. Each function returns what speaks against it, if anything."""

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
from skilleval.improve.policies.declarations import Declared, declared_in, run_pytest
from skilleval.improve.policies.edits import data_edits, python_edits
from skilleval.improve.policies.stability import as_history, as_models, measures, standing
from skilleval.judge.grade import JudgeLike
from skilleval.runner.options import HarnessesLike
from skilleval.runner.suite import run_suite
from skilleval.store.store import ResultStore

# MERGED FROM improve.promotion: From "usually" to "always", for a test that has earned it.


@frozen
class Promotion:
    """What `promote` did. It is true if the test was `promoted`; if not, `path` is as it was, and `reason` says why."""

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
    """Make the test or case `id` in `path` "always" if `stability` finds it ready, and if it then passes once more.

    `path` is a test file, an eval file or a folder. Nothing in the file changes but that policy. The last run is on
    `harness`; by default on the `skilleval_harness` fixture, or else on the models of the history. `judge` and
    `sandbox` are for a suite's case, and `pytest_args` for a test.
    """
    taken, wanted = measures(as_history(history), label), as_models(models)
    before = declared_in(path, pytest_args)
    chosen = _chosen(before, str(id), path)
    first, file = chosen[0], chosen[0].path
    if all(each.policy == "always" for each in chosen):
        return Promotion(False, f'{id} is "always" already.', file)
    standings = [standing(each, taken.get(each.key, {}), wanted, label) for each in chosen]
    if reasons := [f"{each.id}: {reason}." for each in standings for reason in each.promotion_obstacles]:
        return Promotion(False, " ".join(reasons), file)
    if file is None:
        return Promotion(False, f'{id} is written in code. Give its Case policy="always".')
    if first.line and (others := [d.id for d in before if (d.path, d.line) == (file, first.line) and d not in chosen]):
        return Promotion(False, f"{id} shares its function with {listing(others)}. Promote them together.", file)
    ran_on = list(dict.fromkeys(model for each in standings for model in each.models))
    arguments = [*pytest_args, *_model_options(harness, ran_on, first)] if first.nodes else []
    expected = _policies(evolve(each, policy="always") if each in chosen else each for each in before)

    def edited() -> list[Declared] | None:
        try:
            after = declared_in(path, arguments or pytest_args)
        except LoadError:
            return None
        return [d for d in after if d.key in {c.key for c in chosen}] if _policies(after) == expected else None

    def against(tests: list[Declared]) -> str | None:
        if first.nodes:
            return against_tests(tests, arguments)
        return against_cases(tests[0], ran_on if harness is None else harness, judge, sandbox)

    return _try_edits(first, file, edited, against)


def _try_edits(
    test: Declared,
    file: Path,
    edited: Callable[[], list[Declared] | None],
    against: Callable[[list[Declared]], str | None],
) -> Promotion:
    original = file.read_bytes()
    for data in python_edits(original, test.line) if test.line else data_edits(original, file, test.id):
        stands = False
        try:
            _write(file, data)
            if (tests := edited()) is None:
                continue
            try:
                obstacle = against(tests)
            except SkillEvalError as error:
                obstacle = str(error)
            if obstacle:
                return Promotion(False, f"{test.id} did not pass its last run, so the file is back. {obstacle}", file)
            stands = True
            return Promotion(True, f'{listing(each.id for each in tests)} passed once more, and is "always".', file)
        finally:
            if not stands:
                _put_back(file, data, original)
    cure = 'a @pytest.mark.skilleval("usually") of its own' if test.line else 'a "policy" of its own, set to "usually"'
    return Promotion(False, f"The policy of {test.id} can't be changed alone. Give it {cure}.", file)


def _chosen(declared: list[Declared], id: str, path: StrPath) -> list[Declared]:
    """The name of a function stands for all of its variants."""
    chosen = [d for d in declared if id in (d.id, f"{d.suite}::{d.id}") or (d.line and d.id.partition("[")[0] == id)]
    if not chosen:
        raise ArgumentError(f'{path} has no eval "{id}". {suggestion(id, (each.id for each in declared))}')
    if len(suites := dict.fromkeys(each.suite for each in chosen)) > 1:
        raise ArgumentError(f'{listing(suites)} each have a "{id}". Name one: "{chosen[0].suite}::{id}".')
    return chosen


def _policies(declared: Iterable[Declared]) -> dict[tuple[str, str], object]:
    return {each.key: (each.policy, each.version) for each in declared}


def _model_options(harness: object, ran_on: list[str], test: Declared) -> list[str]:
    given = list(harness) if isinstance(harness, list | tuple) else [] if harness is None else [harness]
    if not all(isinstance(each, str) for each in given):
        raise ArgumentError("pytest takes a harness by its model's name only. Define a skilleval_harness fixture.")
    return [f"--skilleval-model={model}" for model in given or (ran_on if test.needs_model else ())]


def _put_back(file: Path, ours: bytes, original: bytes) -> None:
    if (now := file.read_bytes()) == ours:
        _write(file, original)
    elif now != original:
        raise LoadError('was edited during the last run, which did not pass. Set the policy back to "usually".', file)


def _write(file: Path, data: bytes) -> None:
    try:
        replace_one(file.resolve(), data)
    except OSError as error:
        raise LoadError(f"can't be written: {error.strerror}. Check its folder's permissions.", file) from None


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
