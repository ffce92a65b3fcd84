"""What printed results say, and in what order. The verdict comes last, where a terminal leaves it in sight."""

from collections.abc import Iterator

from skilleval.core.activation import is_preloaded
from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import by_suite_and_model
from skilleval.core.results import Results, every_trial
from skilleval.core.text import counted
from skilleval.reports import headline, provenance, wording
from skilleval.reports.blocks import Block, Grid, Heading, Item, Section, Statement
from skilleval.reports.explanation import capped, explain
from skilleval.reports.figures import (
    ArmFigures,
    SuiteFigures,
    agent_spending,
    arm_figures,
    judge_spending,
    suite_figures,
    trigger_spending,
)
from skilleval.reports.trigger_summary import summarize_triggers


def summarize(results: Results) -> Iterator[Block]:
    places = by_suite_and_model(results)
    names = dict.fromkeys((*(suite.name for suite in results._suites), *(name for name, _ in places)))
    order = {name: number for number, name in enumerate(names)}
    for place in sorted(places, key=lambda place: order[place[0]]):
        cases, triggers = places[place].cases, places[place].triggers
        yield Heading(" on ".join(place) + provenance.agents(cases, triggers))
        if triggers:
            yield from summarize_triggers(triggers)
        if figures := suite_figures(cases):
            yield from _evals(figures)
        yield from provenance.caveats(cases, triggers)
    if len(places) > 1 or (places and (results.findings or results.missing)):
        yield Heading("Overall")
    yield from provenance.missing(results.missing)
    if results.findings:
        faults = [Item(str(finding)) for finding in results.findings if finding.severity == "error"]
        warnings = [Item(str(finding)) for finding in results.findings if finding.severity != "error"]
        yield Section("Findings", (*faults, *capped(warnings, "Results.findings")))
    yield from totals(results)
    yield from provenance.reused(results)
    yield headline.statement(results)


def totals(results: Results) -> Iterator[Statement]:
    agent = {"trial": agent_spending(every_trial(results)), "trigger run": trigger_spending(results.triggers)}
    for label, parts in (("Agent", agent), ("Judge", {"trial": judge_spending(every_trial(results))})):
        said = [f"{wording.spent(own)} over {counted(own.trials, noun)}" for noun, own in parts.items() if own.trials]
        if said:
            yield Statement(label, "; ".join(said))


def _evals(figures: SuiteFigures) -> Iterator[Block]:
    yield case_grid(figures)
    yield from explain(figures.cases)
    yield from about_lift(figures)
    if any(arm.spending.trials for arm in _arms(figures)):
        yield per_trial(figures)


def _arms(figures: SuiteFigures) -> list[ArmFigures]:
    return [figures.skill, figures.baseline] if figures.baseline else [figures.skill]


def case_grid(figures: SuiteFigures) -> Grid:
    arms = _arms(figures)

    def row(case: CaseResult) -> tuple[str, ...]:
        own = [arm_figures([trials]) for trials in (case.trials, case.baseline)[: len(arms)]]
        return (case.id + " (stale)" * case.stale, case.status, *_cells(own))

    names = ("skill passes", "score", "baseline passes", "score") if figures.baseline else ("passes", "score")
    footer = ("all cases", "", *_cells(arms)) if len(figures.cases) > 1 else None
    return Grid(("case", "status", *names), tuple(map(row, figures.cases)), footer, numeric=(3, 5))


def _cells(arms: list[ArmFigures]) -> list[str]:
    return [cell for arm in arms for cell in (wording.rate(arm.tally), wording.score(arm.score))]


def about_lift(figures: SuiteFigures) -> Iterator[Statement]:
    skill, baseline, lift = figures.skill, figures.baseline, figures.lift
    if not baseline:
        if figures.has_skill:
            yield Statement("Skill", wording.opened(figures))
        return
    said = str(lift) if lift else "unknown, since no case has a score for it in both arms"
    yield Statement("Lift", f"{said}; {wording.opened(figures)}")
    if not lift:
        return
    cases = counted(len(figures.cases), "case")
    basis = f"{lift.with_skill:.2f} with the skill, {lift.without_skill:.2f} in the baseline, over "
    basis += cases if lift.cases == len(figures.cases) else f"{lift.cases:,} of {cases}"
    graded, trials = skill.tally.graded + baseline.tally.graded, skill.tally.total + baseline.tally.total
    if graded < trials:
        basis += f" ({graded:,} of {trials:,} trials graded)"
    yield Statement("", basis)
    if is_preloaded(figures.model):
        yield Statement("", "This is the lift of the instructions alone. It does not show that the skill gets opened.")
    trials_run = (trial for case in figures.cases for trial in (*case.trials, *case.baseline))
    if any(not verdict.in_lift for trial in trials_run for verdict in trial.verdicts):
        yield Statement("", "Checks that only test that the skill was opened are left out of it.")
    if skill.observed == skill.tally.total and not skill.opened:
        yield Statement("", "The agent never opened the skill: look at its description before its instructions.")
        yield Statement("", "To test the instructions alone, pass preload=True.")


def per_trial(figures: SuiteFigures) -> Grid:
    names = ("skill", "baseline") if figures.baseline else ("skill" if figures.has_skill else "agent",)
    rows = tuple(
        (
            name,
            wording.mean(arm.spending.tokens, wording.tokens),
            wording.mean(arm.seconds, wording.duration),
            wording.mean(arm.spending.cost, wording.dollars),
        )
        for name, arm in zip(names, _arms(figures), strict=True)
    )
    return Grid(("per trial", "tokens", "time", "cost"), rows, numeric=(1, 2, 3))
