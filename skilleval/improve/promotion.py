"""From "usually" to "always", for a test that has earned it."""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

from attrs import evolve, frozen

from skilleval.core.errors import ArgumentError, LoadError, SkillEvalError
from skilleval.core.run import Run
from skilleval.core.text import listing, suggestion
from skilleval.core.validators import StrPath
from skilleval.improve.author_files import replace_one
from skilleval.improve.promotion_data import data_edits
from skilleval.improve.promotion_python import python_edits
from skilleval.improve.promotion_run import against_cases, against_tests
from skilleval.improve.stability import as_history, as_models, standing
from skilleval.improve.stability_rules import measures
from skilleval.improve.stability_sources import Declared, declared_in
from skilleval.judge.grade import JudgeLike
from skilleval.runner.options import HarnessesLike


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
