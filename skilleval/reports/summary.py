"""What printed results say, and in what order. The verdict comes last, where a terminal leaves it in sight."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from skilleval.core.activation import is_preloaded
from skilleval.core.case_result import CaseResult
from skilleval.core.comparison import by_suite_and_model
from skilleval.core.results import Results, every_trial, suites_of
from skilleval.core.text import counted, excerpt, listing, shorten
from skilleval.core.trigger_result import TriggerResult, TriggerRun, classify_run, run_errors, trigger_score
from skilleval.core.verdict import Status
from skilleval.reports import wording
from skilleval.reports.blocks import Block, Heading, Item, Section, Statement, Table
from skilleval.reports.explanation import agents_suffix, capped, caveats, explain, missing_section, reuse_note
from skilleval.reports.figures import (
    ArmFigures,
    SuiteFigures,
    agent_spending,
    arm_figures,
    judge_spending,
    suite_figures,
    tally,
    trigger_spending,
)
from skilleval.reports.overview import headline

# MERGED FROM reports.table: What `Results` look like when they are printed, or are the value of a notebook's cell.


def summarize(results: Results) -> Iterator[Block]:
    places = by_suite_and_model(results)
    names = dict.fromkeys((*(suite.name for suite in suites_of(results)), *(name for name, _ in places)))
    order = {name: number for number, name in enumerate(names)}
    for place in sorted(places, key=lambda place: order[place[0]]):
        cases, triggers = places[place].cases, places[place].triggers
        yield Heading(" on ".join(place) + agents_suffix(cases, triggers))
        if triggers:
            yield from summarize_triggers(triggers)
        if figures := suite_figures(cases):
            yield from _evals(figures)
        yield from caveats(cases, triggers)
    if len(places) > 1 or (places and (results.findings or results.missing)):
        yield Heading("Overall")
    yield from missing_section(results.missing)
    if results.findings:
        faults = [Item(str(finding)) for finding in results.findings if finding.severity == "error"]
        warnings = [Item(str(finding)) for finding in results.findings if finding.severity != "error"]
        yield Section("Findings", (*faults, *capped(warnings, "Results.findings")))
    yield from spending_totals(results)
    yield from reuse_note(results)
    yield headline(results)


def spending_totals(results: Results) -> Iterator[Statement]:
    agent = {"trial": agent_spending(every_trial(results)), "trigger run": trigger_spending(results.triggers)}
    for label, parts in (("Agent", agent), ("Judge", {"trial": judge_spending(every_trial(results))})):
        said = [f"{wording.spent(own)} over {counted(own.trials, noun)}" for noun, own in parts.items() if own.trials]
        if said:
            yield Statement(label, "; ".join(said))


def _evals(figures: SuiteFigures) -> Iterator[Block]:
    yield case_table(figures)
    yield from explain(figures.cases)
    yield from lift_statements(figures)
    if any(arm.spending.trials for arm in _arms(figures)):
        yield per_trial_table(figures)


def _arms(figures: SuiteFigures) -> list[ArmFigures]:
    return [figures.skill, figures.baseline] if figures.baseline else [figures.skill]


def case_table(figures: SuiteFigures) -> Table:
    arms = _arms(figures)

    def row(case: CaseResult) -> tuple[str, ...]:
        own = [arm_figures([trials]) for trials in (case.trials, case.baseline)[: len(arms)]]
        return (case.id + " (stale)" * case.stale, case.status, *_cells(own))

    names = ("skill passes", "score", "baseline passes", "score") if figures.baseline else ("passes", "score")
    footer = ("all cases", "", *_cells(arms)) if len(figures.cases) > 1 else None
    return Table(("case", "status", *names), tuple(map(row, figures.cases)), footer, numeric=(3, 5))


def _cells(arms: list[ArmFigures]) -> list[str]:
    return [cell for arm in arms for cell in (wording.rate(arm.tally), wording.score(arm.score))]


def lift_statements(figures: SuiteFigures) -> Iterator[Statement]:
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


def per_trial_table(figures: SuiteFigures) -> Table:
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
    return Table(("per trial", "tokens", "time", "cost"), rows, numeric=(1, 2, 3))


# MERGED FROM reports.trigger_summary: What is printed about the triggers of one suite on one model.


_WHERE = "Results.triggers"
_ENDINGS = {"max_turns": "within the cap on turns", "max_tokens": "before the token limit", "refusal": "(it refused)"}


def summarize_triggers(triggers: Sequence[TriggerResult]) -> Iterator[Block]:
    yield _scores(triggers)
    failed = [trigger for trigger in triggers if trigger.status is Status.FAIL]
    passed = [trigger for trigger in triggers if trigger.status is Status.PASS]
    several = len({trigger.skill for trigger in triggers}) > 1
    wavered = [t for t in passed if (t.hits < t.runs if t.should_trigger else t.hits) or _refused(t.attempts)]
    sections = {
        "Should have triggered, and did not": [_query(t, several) for t in failed if t.should_trigger],
        "Should not have triggered, and did": [_query(t, several) for t in failed if not t.should_trigger],
        "Passed, but look at these runs": [_query(t, several) for t in wavered],
        "Explicit (the query calls the skill, so its description was not tested)": [
            _query(t, several) for t in triggers if t.explicit
        ],
        "Void measurements (in no score)": _grouped(triggers, _void),
        "Trigger runs in error (never a miss)": _grouped(triggers, run_errors),
        "Skipped triggers (in no score)": _grouped(triggers, _unreported),
    }
    yield from (Section(title, capped(items, _WHERE)) for title, items in sections.items() if items)
    if turns := Counter(turn for trigger in triggers for turn in trigger.hit_turns):
        yield Statement("Hits", ", ".join(f"{hits:,} at turn {turn}" for turn, hits in sorted(turns.items())))


def _scores(triggers: Sequence[TriggerResult]) -> Table:
    def row(name: str, own: Sequence[TriggerResult]) -> tuple[str, ...]:
        found = trigger_score(own)
        return (
            name,
            wording.rate(tally(trigger.status for trigger in own)),
            wording.score(found.score),
            _share(found.precision, found.found, found.found + found.false_alarms),
            _share(found.recall, found.found, found.found + found.missed),
            f"{trigger_spending(own).trials:,}",
        )

    skills: dict[str, list[TriggerResult]] = {}
    for trigger in triggers:
        skills.setdefault(trigger.skill or "no skill", []).append(trigger)
    return Table(
        ("triggers of", "queries passed", "score", "precision", "recall", "runs"),
        tuple(row(skill, own) for skill, own in skills.items()),
        row("all skills", triggers) if len(skills) > 1 else None,
        numeric=(2, 5),
    )


def _share(value: float | None, part: int, whole: int) -> str:
    return "-" if value is None else f"{wording.score(value)} ({part:,}/{whole:,})"


def _query(trigger: TriggerResult, name_skill: bool) -> Item:
    opened = f"{trigger.skill} opened" if name_skill else "opened"
    misses = [run for run in trigger.attempts if classify_run(run, trigger.skill) == "miss"]
    causes = Counter(_instead(run) for run in misses if trigger.should_trigger or run.activated)
    causes.update(_refused(trigger.attempts))
    return Item(
        f"{excerpt(trigger.query, 200)}: {opened} in {trigger.hits:,} of {counted(trigger.runs, 'run')}",
        tuple(Item(f"{counted(runs, 'run')}: {cause}") for cause, runs in causes.most_common()),
    )


def _instead(miss: TriggerRun) -> str:
    if miss.activated:
        return f"taken by {listing(miss.activated)}"
    return f"no skill was opened {_ENDINGS.get(miss.reply.stop_reason, '') if miss.reply else ''}".strip()


def _refused(runs: Iterable[TriggerRun]) -> list[str]:
    return [
        f'asked for {what}"{name}"{fate}: {cause}'
        for run in runs
        for what, fate, calls in (("", " and was denied", run.denied), ("the unknown skill ", "", run.unknown))
        for name, cause in calls.items()
    ]


def _void(trigger: TriggerResult) -> list[str]:
    return [f"{trigger.skill}: {trigger.void}"] if trigger.void else []


def _unreported(trigger: TriggerResult) -> list[str]:
    skipped = trigger.status is Status.SKIP and not trigger.void
    return ["the agent can't report its tool calls"] if skipped else []


def _grouped(triggers: Sequence[TriggerResult], causes: Callable[[TriggerResult], list[str]]) -> list[Item]:
    """Each cause once, over the queries that have it."""
    alike: dict[str, list[str]] = {}
    for trigger in triggers:
        anyway = " (decided without it)" if trigger.status.graded else ""
        for cause in dict.fromkeys(causes(trigger)):
            alike.setdefault(cause, []).append(excerpt(trigger.query, 120) + anyway)
    return [Item(shorten(cause.strip(), 600), (Item(listing(queries, 3)),)) for cause, queries in alike.items()]
