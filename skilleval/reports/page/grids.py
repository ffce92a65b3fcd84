"""The rows of the page's long tables: cases by model and arm, and queries by who took them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from attrs import Factory, define, frozen

from skilleval.core.case_result import CaseResult, mean_score
from skilleval.core.results import Results
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, classify_run
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.figures import tally
from skilleval.reports.page.places import case_is_troubled, query_is_troubled


@frozen
class Cell:
    """One case on one model. `number` is its place in `Results.cases`; each arm is its rate and its score."""

    number: int
    status: Status
    skill: tuple[str, str]
    baseline: tuple[str, str]
    marks: tuple[str, ...]
    troubled: bool


@define
class CaseRow:
    """`missing` has the models that the store has no result for, and `None` for all."""

    cells: dict[str, Cell] = Factory(dict)
    missing: set[str | None] = Factory(set)

    @property
    def troubled(self) -> bool:
        return bool(self.missing) or any(cell.troubled for cell in self.cells.values())


@define
class CaseGrid:
    """One suite. `models` says of each whether it has a baseline."""

    models: dict[str, bool] = Factory(dict)
    rows: dict[str, CaseRow] = Factory(dict)


@frozen
class QueryRow:
    """`takers` are who took the query, in how many of its runs, and what kind of taker that is."""

    number: int
    trigger: TriggerResult
    takers: tuple[tuple[str, int, str], ...]
    marks: tuple[str, ...]
    troubled: bool


def case_grids(results: Results, changed: Mapping[int, str]) -> dict[str, CaseGrid]:
    """`changed` has a word for each result that is not as it was, by its `id()`."""
    grids: dict[str, CaseGrid] = {}
    for number, case in enumerate(results.cases):
        grid = grids.setdefault(case.suite, CaseGrid())
        grid.models[case.model] = grid.models.get(case.model, False) or bool(case.baseline)
        cell = _cell(number, case, changed.get(id(case)))
        grid.rows.setdefault(case.id, CaseRow()).cells[case.model] = cell
    for absent in results.missing:
        if absent.case is not None:
            grid = grids.setdefault(absent.suite, CaseGrid())
            grid.rows.setdefault(absent.case, CaseRow()).missing.add(absent.model)
            if absent.model:
                grid.models.setdefault(absent.model, False)
    for grid in grids.values():
        grid.models = grid.models or {"no model": False}
    return grids


def troubled_cases(results: Results) -> dict[tuple[str, str], list[tuple[str, int]]]:
    """For each suite and model, the id and the number of each case that has a failure or an error."""
    found: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for number, case in enumerate(results.cases):
        if case_is_troubled(case):
            found.setdefault((case.suite, case.model), []).append((case.id, number))
    return found


def _cell(number: int, case: CaseResult, change: str | None) -> Cell:
    status, trials = case.status, (*case.trials, *case.baseline)
    errors = sum(trial.status is Status.ERROR for trial in trials)
    marks = (
        *([f"{errors:,} in error"] if errors else []),
        *_marks(change, case.stale, any(trial.reused for trial in trials)),
    )
    return Cell(number, status, _arm(case.trials), _arm(case.baseline), marks, case_is_troubled(case))


def _arm(trials: Sequence[Trial]) -> tuple[str, str]:
    score = mean_score(trials)
    return wording.rate(tally(trial.status for trial in trials)), "" if score is None else wording.score(score)


def _marks(change: str | None, stale: bool, reused: bool) -> Iterator[str]:
    if change:
        yield change
    yield from (word for word, holds in (("stale", stale), ("reused", reused)) if holds)


def query_rows(results: Results, changed: Mapping[int, str]) -> dict[tuple[str, str], list[QueryRow]]:
    rows: dict[tuple[str, str], list[QueryRow]] = {}
    for number, trigger in enumerate(results.triggers):
        reused = any(run.reused for run in trigger.attempts)
        marks = (
            *(word for word, holds in (("void", trigger.void), ("explicit", trigger.explicit)) if holds),
            *_marks(changed.get(id(trigger)), trigger.stale, reused),
        )
        row = QueryRow(number, trigger, tuple(_takers(trigger)), marks, query_is_troubled(trigger))
        rows.setdefault((trigger.suite, trigger.model), []).append(row)
    return rows


def _takers(trigger: TriggerResult) -> Iterator[tuple[str, int, str]]:
    for name, runs in trigger.activated.items():
        yield name, runs, "own" if name == trigger.skill else "other"
    readings = [(classify_run(run, trigger.skill), run) for run in trigger.attempts]
    others: Counter[str] = Counter(read for read, run in readings if read == "error" or not run.activated)
    for read, name in (("miss", "no skill"), ("error", "in error"), ("skip", "not reported")):
        if runs := others[read]:
            yield name, runs, read
