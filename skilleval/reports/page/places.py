"""What the page says of each suite on each model, and of them all. Its words are those of the other reports."""

from collections import Counter
from collections.abc import Iterator

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import Comparison
from skilleval.core.results import Results, every_run, every_trial
from skilleval.core.text import counted
from skilleval.core.trigger_result import TriggerResult, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import headline, overview, provenance, since, summary
from skilleval.reports.blocks import Grid, Section, Statement
from skilleval.reports.explanation import explain
from skilleval.reports.figures import SuiteFigures, Tally, tally
from skilleval.reports.overview import Entry
from skilleval.reports.page.details import was_kept
from skilleval.reports.trigger_summary import summarize_triggers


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
    trigger_grids: tuple[Grid, ...]

    @property
    def queries(self) -> Tally:
        return tally(trigger.status for trigger in self.triggers)

    @property
    def trigger_score(self) -> float | None:
        return trigger_score(self.triggers).score


def every_place(results: Results, previous: Results | None) -> list[Place]:
    """By suite and model, with those that a store has nothing for."""
    entries = {(entry.suite, entry.model): entry for entry in overview.entries(results, previous)}
    absent = Counter((each.suite, each.model or "") for each in results.missing)
    keys = {*entries, *(key for key in absent if key[1])}
    named = {suite for suite, _ in keys}
    keys |= {key for key in absent if key[0] not in named}
    return [
        _place(
            entries.get(key) or Entry(*key, status=Status.SKIP, results=Results(), evals=None, change=None),
            sum(absent[key[0], model] for model in {key[1], ""}),
        )
        for key in sorted(keys)
    ]


def _place(entry: Entry, missing: int) -> Place:
    cases, triggers = entry.results.cases, entry.results.triggers
    about_triggers = list(summarize_triggers(triggers)) if triggers else []
    sections = (
        *([since.regressions(entry.change)] if entry.change else []),
        *explain(cases),
        *(block for block in about_triggers if isinstance(block, Section)),
        *provenance.caveats(cases, triggers),
    )
    lacking = (f"{number:,} {word}" for word, number in (("stale", entry.stale), ("missing", missing)) if number)
    return Place(
        suite=entry.suite,
        model=entry.model,
        agents=provenance.agents(cases, triggers),
        status=entry.status,
        counts=headline.counts(entry.results),
        troubled=any(map(case_is_troubled, cases)) or any(map(query_is_troubled, triggers)),
        marks=(*lacking, *void_and_reused(entry.results)),
        figures=entry.evals,
        triggers=triggers,
        change=entry.change,
        sections=tuple(section for section in sections if section.items),
        lift_notes=tuple(summary.about_lift(entry.evals)) if entry.evals else (),
        trigger_grids=tuple(block for block in about_triggers if isinstance(block, Grid)),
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
