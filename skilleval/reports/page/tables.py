"""Build the records that the page's templates show: the suites, the cases by model and arm, and the queries."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

from attrs import Factory, define, frozen

from skilleval.core.case_result import CaseResult, mean_score
from skilleval.core.caveats import PASSED_ON_RETRY
from skilleval.core.comparison import Comparison
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.text import counted
from skilleval.core.trial import Trial
from skilleval.core.trigger_result import TriggerResult, classify_run, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Section, Statement, Table
from skilleval.reports.explanation import agents_suffix, caveats, explain
from skilleval.reports.figures import SuiteFigures, Tally, tally
from skilleval.reports.overview import SuiteOverview, describe_counts, regressions_section, suite_overviews
from skilleval.reports.page.details import has_stored_replies
from skilleval.reports.summary import lift_statements, summarize_triggers


@frozen
class SuiteView:
    """What the page shows of one suite on one model. `model` is empty for a suite that has no result on any.

    `has_problem` is true if anything in it failed or is in error, even a single trial.
    """

    suite: str
    model: str
    agents: str
    status: Status
    counts: str
    has_problem: bool
    marks: tuple[str, ...]
    figures: SuiteFigures | None
    triggers: tuple[TriggerResult, ...]
    change: Comparison | None
    sections: tuple[Section, ...]
    lift_notes: tuple[Statement, ...]
    trigger_tables: tuple[Table, ...]

    @property
    def queries(self) -> Tally:
        return tally(trigger.status for trigger in self.triggers)

    @property
    def trigger_score(self) -> float | None:
        return trigger_score(self.triggers).score


def suite_views(results: Results, previous: Results | None) -> list[SuiteView]:
    """Return a view of each suite on each model, sorted, including those that the store has no result for."""
    overviews = {(overview.suite, overview.model): overview for overview in suite_overviews(results, previous)}
    missing = Counter((each.suite, each.model or "") for each in results.missing)
    keys = {*overviews, *(key for key in missing if key[1])}
    named = {suite for suite, _ in keys}
    keys |= {key for key in missing if key[0] not in named}
    return [
        _suite_view(
            overviews.get(key) or SuiteOverview(*key, status=Status.SKIP, results=Results(), evals=None, change=None),
            sum(missing[key[0], model] for model in {key[1], ""}),
        )
        for key in sorted(keys)
    ]


def _suite_view(overview: SuiteOverview, missing: int) -> SuiteView:
    cases, triggers = overview.results.cases, overview.results.triggers
    trigger_blocks = list(summarize_triggers(triggers)) if triggers else []
    sections = (
        *([regressions_section(overview.change)] if overview.change else []),
        *explain(cases),
        *(block for block in trigger_blocks if isinstance(block, Section)),
        *caveats(cases, triggers),
    )
    marks = (f"{number:,} {word}" for word, number in (("stale", overview.stale), ("missing", missing)) if number)
    return SuiteView(
        suite=overview.suite,
        model=overview.model,
        agents=agents_suffix(cases, triggers),
        status=overview.status,
        counts=describe_counts(overview.results),
        has_problem=any(map(_case_has_problem, cases)) or any(map(_query_has_problem, triggers)),
        marks=(*marks, *void_and_reused_marks(overview.results)),
        figures=overview.evals,
        triggers=triggers,
        change=overview.change,
        sections=tuple(section for section in sections if section.items),
        lift_notes=tuple(lift_statements(overview.evals)) if overview.evals else (),
        trigger_tables=tuple(block for block in trigger_blocks if isinstance(block, Table)),
    )


def _case_has_problem(case: CaseResult) -> bool:
    """Whether a skill trial failed or any trial is in error. A baseline trial is expected to fail."""
    failed = any(trial.status is Status.FAIL for trial in case.trials)
    return failed or any(trial.status is Status.ERROR for trial in (*case.trials, *case.baseline))


def _query_has_problem(trigger: TriggerResult) -> bool:
    return trigger.status in (Status.FAIL, Status.ERROR) or bool(run_errors(trigger))


def void_and_reused_marks(results: Results) -> Iterator[str]:
    if void := sum(bool(trigger.void) for trigger in results.triggers):
        yield f"{void:,} void"
    reused = sum(trial.reused for trial in every_trial(results))
    if reused := reused + sum(run.reused for run in every_run(results.triggers)):
        yield f"{counted(reused, 'run')} reused"


def missing_conversations_note(results: Results) -> str:
    """Say how many trials lack their conversations and files. Return "" if none does."""
    ran = [trial for trial in every_trial(results) if trial.replies or trial.status.graded]
    if not (without_replies := sum(not has_stored_replies(trial) for trial in ran)):
        return ""
    return (
        f"The conversations and files of {without_replies:,} of {counted(len(ran), 'trial')} are not at hand. "
        "A store's committed part keeps only the figures, the verdicts and why a check did not pass."
    )


@frozen
class _CaseCell:
    """One case on one model. `number` is its index in `Results.cases`. Each arm has its formatted rate and score."""

    number: int
    status: Status
    skill: tuple[str, str]
    baseline: tuple[str, str]
    marks: tuple[str, ...]
    has_problem: bool


@define
class _CaseRow:
    """One case on all models. `missing` has the models that the store has no result for; `None` stands for all."""

    cells: dict[str, _CaseCell] = Factory(dict)
    missing: set[str | None] = Factory(set)

    @property
    def has_problem(self) -> bool:
        return bool(self.missing) or any(cell.has_problem for cell in self.cells.values())


@define
class _CaseTable:
    """The cases of one suite. `models` maps each model to whether it has a baseline."""

    models: dict[str, bool] = Factory(dict)
    rows: dict[str, _CaseRow] = Factory(dict)


@frozen
class _QueryRow:
    """One query. Each of `openers` is a skill that was opened (or why none was), a count of runs and a CSS class."""

    number: int
    trigger: TriggerResult
    openers: tuple[tuple[str, int, str], ...]
    marks: tuple[str, ...]
    has_problem: bool


def case_tables(results: Results, changed: Mapping[int, str]) -> dict[str, _CaseTable]:
    """Return a table of cases for each suite. `changed` has a label for each changed result, by its `id()`."""
    tables: dict[str, _CaseTable] = {}
    for number, case in enumerate(results.cases):
        table = tables.setdefault(case.suite, _CaseTable())
        table.models[case.model] = table.models.get(case.model, False) or bool(case.baseline)
        cell = _cell(number, case, changed.get(id(case)))
        table.rows.setdefault(case.id, _CaseRow()).cells[case.model] = cell
    for missing in results.missing:
        if missing.case is not None:
            table = tables.setdefault(missing.suite, _CaseTable())
            table.rows.setdefault(missing.case, _CaseRow()).missing.add(missing.model)
            if missing.model:
                table.models.setdefault(missing.model, False)
    for table in tables.values():
        table.models = table.models or {"no model": False}
    return tables


def problem_cases(results: Results) -> dict[tuple[str, str], list[tuple[str, int]]]:
    """Return the id and index of each case that has a failure or an error, by suite and model."""
    found: dict[tuple[str, str], list[tuple[str, int]]] = {}
    for number, case in enumerate(results.cases):
        if _case_has_problem(case):
            found.setdefault((case.suite, case.model), []).append((case.id, number))
    return found


def _cell(number: int, case: CaseResult, change: str | None) -> _CaseCell:
    status, trials = case.status, (*case.trials, *case.baseline)
    errors = sum(trial.status is Status.ERROR for trial in trials)
    marks = (
        *([f"{errors:,} in error"] if errors else []),
        *_marks(change, case, any(trial.reused for trial in trials)),
    )
    return _CaseCell(number, status, _arm(case.trials), _arm(case.baseline), marks, _case_has_problem(case))


def _arm(trials: Sequence[Trial]) -> tuple[str, str]:
    score = mean_score(trials)
    return wording.rate(tally(trial.status for trial in trials)), "" if score is None else wording.score(score)


def _marks(change: str | None, result: CaseResult | TriggerResult, reused: bool) -> Iterator[str]:
    if change:
        yield change
    marks = {"stale": result.stale, PASSED_ON_RETRY: result.passed_on_retry, "reused": reused}
    yield from (word for word, applies in marks.items() if applies)


def query_rows(results: Results, changed: Mapping[int, str]) -> dict[tuple[str, str], list[_QueryRow]]:
    """Return the rows of the query tables, by suite and model. `changed` is as for `case_tables`."""
    rows: dict[tuple[str, str], list[_QueryRow]] = {}
    for number, trigger in enumerate(results.triggers):
        reused = any(run.reused for run in trigger.attempts)
        marks = (
            *(word for word, applies in (("void", trigger.void), ("explicit", trigger.explicit)) if applies),
            *_marks(changed.get(id(trigger)), trigger, reused),
        )
        row = _QueryRow(number, trigger, tuple(_openers(trigger)), marks, _query_has_problem(trigger))
        rows.setdefault((trigger.suite, trigger.model), []).append(row)
    return rows


def _openers(trigger: TriggerResult) -> Iterator[tuple[str, int, str]]:
    for name, runs in trigger.activated.items():
        yield name, runs, "own" if name == trigger.skill else "other"
    kinds = [(classify_run(run, trigger.skill), run) for run in trigger.attempts]
    others: Counter[str] = Counter(kind for kind, run in kinds if kind == "error" or not run.activated)
    for kind, name in (("miss", "no skill"), ("error", "in error"), ("skip", "not reported")):
        if runs := others[kind]:
            yield name, runs, kind
