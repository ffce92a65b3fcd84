"""The rows of the page's long tables: cases by model and arm, and queries by who took them."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from attrs import Factory, define, frozen

from skilleval.core.case_result import CaseResult, mean_score
from skilleval.core.comparison import Comparison
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.text import counted
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, classify_run, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import overview, summary, wording
from skilleval.reports.blocks import Section, Statement, Table
from skilleval.reports.explanation import agents_suffix, caveats, explain
from skilleval.reports.figures import SuiteFigures, Tally, tally
from skilleval.reports.overview import SuiteOverview, describe_counts, regressions_section
from skilleval.reports.page.details import was_kept
from skilleval.reports.summary import summarize_triggers

# MERGED FROM reports.page.places: What the page says of each suite on each model, and of them all. Its words are those of the other reports.


@frozen
class Place:
    """One suite on one model. `model` is empty for a suite that has no result on any.

    `troubled` says that something in it failed or is in error, if only one trial.
    """

    suite: str
    model: str
    agents: str
    status: Status
    counts: str
    troubled: bool
    marks: tuple[str, ...]
    figures: SuiteFigures | None
    triggers: tuple[TriggerResult, ...]
    change: Comparison | None
    sections: tuple[Section, ...]
    lift_notes: tuple[Statement, ...]
    trigger_grids: tuple[Table, ...]

    @property
    def queries(self) -> Tally:
        return tally(trigger.status for trigger in self.triggers)

    @property
    def trigger_score(self) -> float | None:
        return trigger_score(self.triggers).score


def every_place(results: Results, previous: Results | None) -> list[Place]:
    """By suite and model, with those that a store has nothing for."""
    entries = {(entry.suite, entry.model): entry for entry in overview.suite_overviews(results, previous)}
    absent = Counter((each.suite, each.model or "") for each in results.missing)
    keys = {*entries, *(key for key in absent if key[1])}
    named = {suite for suite, _ in keys}
    keys |= {key for key in absent if key[0] not in named}
    return [
        _place(
            entries.get(key) or SuiteOverview(*key, status=Status.SKIP, results=Results(), evals=None, change=None),
            sum(absent[key[0], model] for model in {key[1], ""}),
        )
        for key in sorted(keys)
    ]


def _place(entry: SuiteOverview, missing: int) -> Place:
    cases, triggers = entry.results.cases, entry.results.triggers
    about_triggers = list(summarize_triggers(triggers)) if triggers else []
    sections = (
        *([regressions_section(entry.change)] if entry.change else []),
        *explain(cases),
        *(block for block in about_triggers if isinstance(block, Section)),
        *caveats(cases, triggers),
    )
    lacking = (f"{number:,} {word}" for word, number in (("stale", entry.stale), ("missing", missing)) if number)
    return Place(
        suite=entry.suite,
        model=entry.model,
        agents=agents_suffix(cases, triggers),
        status=entry.status,
        counts=describe_counts(entry.results),
        troubled=any(map(case_is_troubled, cases)) or any(map(query_is_troubled, triggers)),
        marks=(*lacking, *void_and_reused(entry.results)),
        figures=entry.evals,
        triggers=triggers,
        change=entry.change,
        sections=tuple(section for section in sections if section.items),
        lift_notes=tuple(summary.lift_statements(entry.evals)) if entry.evals else (),
        trigger_grids=tuple(block for block in about_triggers if isinstance(block, Table)),
    )


def case_is_troubled(case: CaseResult) -> bool:
    """The baseline is expected to fail, but its errors weaken the lift."""
    failed = any(trial.status is Status.FAIL for trial in case.trials)
    return failed or any(trial.status is Status.ERROR for trial in (*case.trials, *case.baseline))


def query_is_troubled(trigger: TriggerResult) -> bool:
    return trigger.status in (Status.FAIL, Status.ERROR) or bool(run_errors(trigger))


def void_and_reused(results: Results) -> Iterator[str]:
    if void := sum(bool(trigger.void) for trigger in results.triggers):
        yield f"{void:,} void"
    reused = sum(trial.reused for trial in every_trial(results))
    if reused := reused + sum(run.reused for run in every_run(results.triggers)):
        yield f"{counted(reused, 'run')} reused"


def absence(results: Results) -> str:
    ran = [trial for trial in every_trial(results) if trial.replies or trial.status.graded]
    if not (bare := sum(not was_kept(trial) for trial in ran)):
        return ""
    return (
        f"The conversations and files of {bare:,} of {counted(len(ran), 'trial')} are not at hand. "
        "A store's committed part keeps only the figures, the verdicts and why a check did not pass."
    )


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
