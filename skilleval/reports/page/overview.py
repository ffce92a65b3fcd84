"""What the page says of each suite on each model, and of them all. Its words are those of the printed table."""

from collections.abc import Iterator, Sequence

from attrs import frozen

from skilleval.core.case_result import CaseResult
from skilleval.core.results import Missing, Results, every_run, every_trial
from skilleval.core.text import counted
from skilleval.core.trigger_result import TriggerResult, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import provenance, wording
from skilleval.reports.blocks import Grid, Section, Statement
from skilleval.reports.figures import (
    SuiteFigures,
    Tally,
    agent_spending,
    by_suite_and_model,
    judge_spending,
    tally,
    trigger_spending,
    triggers_by_suite_and_model,
)
from skilleval.reports.page.details import has_conversation
from skilleval.reports.summary import summarize
from skilleval.reports.trigger_summary import summarize_triggers

_LIFT_LABELS = ("Lift", "Skill", "")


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
    sections: tuple[Section, ...]
    lift_notes: tuple[Statement, ...]
    trigger_grids: tuple[Grid, ...]

    @property
    def queries(self) -> Tally:
        return tally(trigger.status for trigger in self.triggers)

    @property
    def trigger_score(self) -> float | None:
        return trigger_score(self.triggers).score


def places(results: Results) -> list[Place]:
    evals = {(figures.suite, figures.model): figures for figures in by_suite_and_model(results)}
    queries = triggers_by_suite_and_model(results)
    keys = dict.fromkeys((*evals, *queries, *((each.suite, each.model) for each in results.missing if each.model)))
    named = {suite for suite, _ in keys}
    keys.update({(each.suite, ""): None for each in results.missing if each.suite not in named})
    absent: dict[tuple[str, str], list[Missing]] = {}
    for each in results.missing:
        absent.setdefault((each.suite, each.model or ""), []).append(each)
    order = {name: number for number, name in enumerate(dict.fromkeys(suite for suite, _ in keys))}
    return [
        _place(key, evals.get(key), tuple(queries.get(key, ())), _lacking(absent, *key))
        for key in sorted(keys, key=lambda key: order[key[0]])
    ]


def _lacking(absent: dict[tuple[str, str], list[Missing]], suite: str, model: str) -> tuple[Missing, ...]:
    return tuple(each for name in dict.fromkeys((model, "")) for each in absent.get((suite, name), ()))


def _place(
    key: tuple[str, str], figures: SuiteFigures | None, triggers: tuple[TriggerResult, ...], absent: tuple[Missing, ...]
) -> Place:
    own = Results(cases=figures.cases if figures else (), triggers=triggers)
    blocks = list(summarize(own))
    status, counts = wording.overall(own)
    return Place(
        suite=key[0],
        model=key[1],
        agents=provenance.agents(own.cases, triggers),
        status=status,
        counts=counts,
        troubled=any(map(case_is_troubled, own.cases)) or any(map(query_is_troubled, triggers)),
        marks=tuple(marks(own, absent)),
        figures=figures,
        triggers=triggers,
        sections=tuple(block for block in blocks if isinstance(block, Section) and block.items),
        lift_notes=tuple(block for block in blocks if isinstance(block, Statement) and block.label in _LIFT_LABELS),
        trigger_grids=tuple(b for b in summarize_triggers(triggers) if isinstance(b, Grid)) if triggers else (),
    )


def case_is_troubled(case: CaseResult) -> bool:
    """The baseline is expected to fail, but its errors weaken the lift."""
    failed = any(trial.status is Status.FAIL for trial in case.trials)
    return failed or any(trial.status is Status.ERROR for trial in (*case.trials, *case.baseline))


def query_is_troubled(trigger: TriggerResult) -> bool:
    return trigger.status in (Status.FAIL, Status.ERROR) or any(run.error for run in trigger.attempts)


def marks(results: Results, absent: Sequence[Missing]) -> Iterator[str]:
    """Where the results are less than fresh and whole."""
    counts = {
        "stale": sum(case.stale for case in results.cases) + sum(trigger.stale for trigger in results.triggers),
        "missing": len(absent),
        "void": sum(bool(trigger.void) for trigger in results.triggers),
        "reused": sum(t.reused for t in every_trial(results)) + sum(r.reused for r in every_run(results.triggers)),
    }
    return (f"{number:,} {word}" for word, number in counts.items() if number)


def spendings(results: Results) -> Iterator[Statement]:
    for label, spent, noun in (
        ("Agent", agent_spending(every_trial(results)), "trial"),
        ("Triggers", trigger_spending(results.triggers), "trigger run"),
        ("Judge", judge_spending(every_trial(results)), "trial"),
    ):
        if spent.trials:
            yield Statement(label, f"{wording.spent(spent)} over {counted(spent.trials, noun)}")


def absence(results: Results) -> str:
    ran = [trial for trial in every_trial(results) if trial.replies]
    if not (bare := sum(not has_conversation(trial) for trial in ran)):
        return ""
    return (
        f"The conversations and files of {bare:,} of {counted(len(ran), 'trial')} are not at hand. "
        "A store's committed part keeps only the figures, the verdicts and why a check did not pass."
    )
